//! `MPI_Bcast`, `MPI_Allgather` and `MPI_Allgatherv`: every share spreads from its owner.
//!
//! Ranks may describe the same data with different types, so blocks are bytes of the packed stream.
//! A dense buffer is that stream. Any other is packed into scratch memory before, and unpacked after.

use super::{Operands, Run};
use crate::exchange::{Data, Failure, Place, Pool};
use crate::mpi::{Address, Buffer, Element};
use crate::plan::Flow;

/// # Safety
/// The buffers of `operands` are valid.
pub unsafe fn run(operands: &Operands, run: &Run) -> Result<(), Failure> {
    let (byte, packed) = (Element::byte(), Element::packed());
    let typed: Vec<Buffer> =
        operands.shares.iter().map(|share| operands.part(operands.call.receive, share)).collect();
    let own = operands.shares.iter().position(|share| share.owner == operands.rank);

    let mut pool = Pool::take();
    let to_pack: usize =
        typed.iter().filter(|part| part.dense().is_none()).map(|part| part.bytes()).sum();
    let staging = (to_pack > 0).then(|| pool.acquire(&byte, to_pack)).transpose();
    let mut free: Option<Address> =
        staging.as_ref().ok().and_then(|slot| Some(slot.as_ref()?.address));
    let mut stage = |bytes: usize| free.replace(free?.offset(bytes.cast_signed()));
    let places: Vec<Place> = typed
        .iter()
        .map(|part| Place { input: None, output: part.dense().or_else(|| stage(part.bytes())) })
        .collect();
    let staged = |share: usize| {
        let address = places[share].output.filter(|_| typed[share].dense().is_none())?;
        Some(Buffer { address, count: typed[share].bytes(), element: &packed })
    };

    let copy = |from: Option<Buffer>, to: Option<Buffer>| match from.zip(to) {
        // SAFETY: the user's buffers are valid by the contract, and the staged parts are disjoint
        // and as long as the shares that they stand for.
        Some((from, to)) => unsafe { run.comm.copy(from, to) },
        None => Ok(()),
    };
    let prepared = staging.as_ref().map_err(|&error| error).and_then(|_| {
        let Some(own) = own else { return Ok(()) };
        copy(operands.send(), Some(typed[own]))?;
        copy(Some(typed[own]), staged(own))
    });
    let data = Data { element: &byte, op: None, places: &places };
    // SAFETY: as above.
    let moved = unsafe { run.exchange(operands, &data, Flow::Spread, &mut pool, prepared) }
        .and_then(|()| {
            let mut others = (0..typed.len()).filter(|&share| Some(share) != own);
            Ok(others.try_for_each(|share| copy(staged(share), Some(typed[share])))?)
        });
    if let (Ok(Some(slot)), false) = (staging, matches!(moved, Err(Failure::Abandoned(_)))) {
        pool.release(slot);
    }
    moved
}
