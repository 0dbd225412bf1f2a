//! `MPI_Reduce` and the two `MPI_Reduce_scatter`s: every share is combined at its owner.
//! `MPI_Allreduce` then spreads the shares again, so all ranks get the same bits.
//!
//! Blocks are whole elements, and travel in the user's datatype.

use super::call::Share;
use super::{Operands, Run};
use crate::config::Collective;
use crate::exchange::{Data, Failure, Place, Pool};
use crate::mpi::{Buffer, Comm, Element, Error};
use crate::plan::Flow;

/// # Safety
/// The buffers of `operands` are valid.
pub unsafe fn run(operands: &Operands, run: &Run) -> Result<(), Failure> {
    let receive = operands.call.receive;
    let input = operands.send().map_or(receive, |send| send.address);
    let to_all = operands.call.collective == Collective::Allreduce;
    // In place, the start of the buffer is other ranks' input until the end, so the result forms
    // where its own input is, and moves afterwards.
    let output = |share: &Share| match to_all || input == receive {
        true => operands.part(receive, share),
        false => operands.part(receive, share).at(receive),
    };
    let place = |share: &Share| Place {
        input: Some(operands.part(input, share).address),
        output: (to_all || share.owner == operands.rank).then(|| output(share).address),
    };
    let places: Vec<Place> = operands.shares.iter().map(place).collect();
    let data = Data { element: &operands.element, op: operands.call.op, places: &places };
    let flow = if to_all { Flow::CombineThenSpread } else { Flow::Combine };
    let mut pool = Pool::take();

    // SAFETY: by the contract. The two buffers are the same or, as MPI demands, disjoint.
    unsafe {
        run.exchange(operands, &data, flow, &mut pool, Ok(()))?;
        match operands.own() {
            Some(own) if run.context.shape.ranks == 1 => {
                run.comm.copy(operands.part(input, own), output(own))?
            }
            Some(own) if !to_all && output(own).address != receive => {
                shift(run.comm, output(own), output(own).at(receive), &mut pool)?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// Copies `from` to an earlier part of the same array.
///
/// # Safety
/// Both are valid.
unsafe fn shift(comm: Comm, from: Buffer, to: Buffer, pool: &mut Pool) -> Result<(), Error> {
    const STEP_BYTES: usize = 1 << 20;
    if from.dense().is_some() {
        // SAFETY: by the contract; dense copies may overlap.
        return unsafe { comm.copy(from, to) };
    }
    let (packed, step) = (Element::packed(), STEP_BYTES.div_ceil(from.element.size));
    let slot = pool.acquire(&packed, step * from.element.size)?;
    let shifted = (0..from.count).step_by(step).try_for_each(|first| {
        let [from, to] =
            [from, to].map(|array| array.part(first.cast_signed(), step.min(array.count - first)));
        let stream = Buffer { address: slot.address, count: from.bytes(), element: &packed };
        // SAFETY: by the contract, and the slot holds a step.
        unsafe { comm.copy(from, stream).and_then(|()| comm.copy(stream, to)) }
    });
    pool.release(slot);
    shifted
}
