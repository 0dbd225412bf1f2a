//! `CIRCULANT_COMPARE`: runs a call our way, undoes it, and runs it natively.

use std::ffi::c_int;

use super::{Operands, Run};
use crate::mpi::{self, Address, Buffer, Comm, Element, Result};
use crate::report::Comparison;

/// A packed copy of some buffers.
struct Snapshot<'a> {
    buffers: Vec<Buffer<'a>>,
    bytes: Vec<u8>,
}

impl<'a> Snapshot<'a> {
    fn with_room_for(buffers: Vec<Buffer<'a>>) -> Option<Self> {
        let (mut bytes, length) = (Vec::new(), buffers.iter().map(|buffer| buffer.bytes()).sum());
        bytes.try_reserve_exact(length).ok()?;
        bytes.resize(length, 0);
        Some(Self { buffers, bytes })
    }

    fn copy(&mut self, comm: Comm, restore: bool) -> Result<()> {
        let (packed, mut address) =
            (Element::packed(), Address::new(self.bytes.as_mut_ptr().cast()));
        self.buffers.iter().try_for_each(|&buffer| {
            let stream = Buffer { address, count: buffer.bytes(), element: &packed };
            address = address.offset(stream.count.cast_signed());
            // SAFETY: the buffers are ones that the call writes, and `bytes` has room for them all.
            unsafe { if restore { comm.copy(stream, buffer) } else { comm.copy(buffer, stream) } }
        })
    }
}

/// A call that has run our way and been undone.
pub struct Trial<'a> {
    operands: &'a Operands<'a>,
    comm: Comm,
    ours: Snapshot<'a>,
    theirs: Snapshot<'a>,
    failed: bool,
    seconds: f64,
}

impl<'a> Trial<'a> {
    /// Collective. `None` on all ranks if one lacks the memory for the copies.
    pub fn begin(operands: &'a Operands<'a>, run: &Run) -> Result<Option<Self>> {
        let comm = run.comm;
        let room = [operands.written(), operands.results(), operands.results()]
            .map(Snapshot::with_room_for);
        let [lacking] = comm.any([room.iter().any(Option::is_none)])?;
        let ([Some(mut before), Some(mut ours), Some(theirs)], false) = (room, lacking) else {
            return Ok(None);
        };

        before.copy(comm, false)?;
        let (outcome, seconds) = timed(comm, || run.execute(operands))?;
        ours.copy(comm, false)?;
        before.copy(comm, true)?;
        Ok(Some(Self { operands, comm, ours, theirs, failed: outcome.is_err(), seconds }))
    }

    /// Runs the `native` call and compares. Collective. Its code is what the program gets.
    pub fn finish(mut self, native: &mut dyn FnMut() -> c_int) -> Result<(c_int, Comparison)> {
        let (code, native_seconds) = timed(self.comm, native)?;
        self.theirs.copy(self.comm, false)?;
        let (ours, theirs) = (&self.ours.bytes, &self.theirs.bytes);
        let call = self.operands.call;
        let (mismatch, difference) = match call.datatype.real()?.filter(|_| call.op.is_some()) {
            // Another order of operations rounds differently, which is no mismatch; a NaN or an
            // infinity on one side only is.
            Some(real) => real.differences(ours, theirs).fold(
                (false, 0f64),
                |(mismatch, largest), difference| {
                    if difference.is_finite() {
                        (mismatch, largest.max(difference))
                    } else {
                        (true, largest)
                    }
                },
            ),
            None => (ours != theirs, 0.0),
        };
        let [mismatch, difference, circulant_seconds, native_seconds] = self.comm.max([
            f64::from(mismatch || self.failed),
            difference,
            self.seconds,
            native_seconds,
        ])?;
        Ok((
            code,
            Comparison { mismatch: mismatch > 0.0, difference, circulant_seconds, native_seconds },
        ))
    }
}

/// Times `work` from a common start.
fn timed<T>(comm: Comm, work: impl FnOnce() -> T) -> Result<(T, f64)> {
    comm.any([false])?;
    let start = mpi::now();
    Ok((work(), mpi::now() - start))
}
