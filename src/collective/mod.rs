//! A collective's way through the library: describe, decide, run, count.

mod call;
mod compare;
mod decide;
mod gather;
mod operands;
mod reduce;
mod run;
#[cfg(feature = "tool")]
pub mod tool;

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub use call::{Call, Counts, Numbers};

use crate::config::{Key, Tuning};
use crate::context::Job;
use crate::mpi::{self, Error};
use crate::report::Entry;
use crate::select::Reason;
use compare::Trial;
use decide::{Refusal, Taken};
use operands::Operands;
use run::Run;

/// Runs `call` our way or through `native`, and gives MPI's return code.
///
/// The test here is all that a small call pays: no lock, no allocation, no communication.
#[inline(always)]
pub fn dispatch(call: &Call, mut native: impl FnMut() -> c_int) -> c_int {
    if let Some(job) = Job::world().filter(|job| !job.is_observed) {
        let floor = job.floors[call.collective as usize];
        if floor == usize::MAX || call.bytes().is_none_or(|bytes| bytes < floor) {
            return native();
        }
    }
    consider(call, None, &mut native)
}

/// Turns a panic into an MPI error. The native call and the program's error handler run outside of
/// this, since C++ programs throw from their handlers.
pub fn guarded<T, E: From<Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::internal().into()))
}

#[inline(never)]
fn consider(call: &Call, tuning: Option<Tuning>, native: &mut dyn FnMut() -> c_int) -> c_int {
    let job = match guarded(|| decide::job_of(call)) {
        Ok(Some(job)) if !Job::has_ended() => job,
        Ok(_) => return native(),
        Err(error) => return call.comm.raise(error),
    };
    let watch = Watch { call, start: job.is_observed.then(mpi::now) };
    let reason = match guarded(|| decide::take(call, &job, tuning))
        .and_then(|taken| perform(&watch, &taken, native))
    {
        Ok(code) => return code,
        Err(Refusal::Failed(error)) => return call.comm.raise(error),
        Err(Refusal::Native(reason)) => reason,
    };
    tracing::debug!(
        bytes = call.bytes(),
        "{}: native, {}",
        call.collective.function(),
        reason.meaning()
    );
    let code = native();
    if let Some((entry, seconds)) = watch.stop() {
        entry.native(reason, seconds);
    }
    code
}

fn perform(
    watch: &Watch,
    taken: &Taken,
    native: &mut dyn FnMut() -> c_int,
) -> Result<c_int, Refusal> {
    let (call, context, choice) = (watch.call, &*taken.context, taken.choice);
    let run = Run { context, comm: taken.lease.get(), choice };
    let describe = || Operands::new(call, context.rank, context.shape.ranks, run.comm);
    let operands = guarded(|| describe().ok_or(Refusal::Native(Reason::Invalid)))?;
    tracing::debug!(
        bytes = call.bytes(),
        block_size = choice.block_size,
        window = choice.window,
        "{}: {}",
        call.collective.function(),
        choice.algorithm.name()
    );
    if !context.job.settings.is_on(Key::Compare) {
        let outcome = guarded(|| run.execute(&operands));
        if let Some((entry, seconds)) = watch.stop() {
            entry.circulant(choice.algorithm, seconds);
        }
        return Ok(outcome.map(|()| mpi::SUCCESS)?);
    }
    let trial = guarded(|| Trial::begin(&operands, &run))?.ok_or(Reason::NoResources)?;
    let (code, comparison) = trial.finish(native)?;
    if let Some((entry, _)) = watch.stop() {
        entry.circulant(choice.algorithm, comparison.circulant_seconds);
        entry.compared(&comparison);
    }
    Ok(code)
}

/// Times a call, if anybody is looking.
struct Watch<'a> {
    call: &'a Call,
    start: Option<f64>,
}

impl Watch<'_> {
    fn stop(&self) -> Option<(Entry, f64)> {
        let (start, comm) = (self.start?, self.call.comm);
        let seconds = mpi::now() - start;
        // Where counts are never summed over the job, each process counts for itself.
        let is_shared = comm.is_valid() && Job::world().is_some();
        let (rank, ranks) = if is_shared { (comm.rank().ok()?, comm.size().ok()?) } else { (0, 1) };
        let bytes = self.call.bytes().unwrap_or(0);
        Some((
            Entry { collective: self.call.collective, bytes, is_first: rank == 0, ranks },
            seconds,
        ))
    }
}
