//! Decides who runs a call. Every rank comes to the same answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Call;
use crate::config::{Algorithm, MOST_BLOCKS, Tuning, format_size};
use crate::context::{Context, Job, Lease};
use crate::log;
use crate::mpi::{self, Error, Family};
use crate::select::{self, Choice, Reason};

/// A call that is ours.
pub struct Taken {
    pub context: Arc<Context>,
    pub lease: Lease,
    pub choice: Choice,
}

/// Why a call is not run our way.
pub enum Refusal {
    Native(Reason),
    /// The other ranks may have gone on, so the native call is no way out.
    Failed(Error),
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::Native(reason)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The agreement that holds for `call`; `None` if it is no valid call on an intracommunicator and
/// the world has none.
pub fn job_of(call: &Call) -> Result<Option<Arc<Job>>, Error> {
    match Job::world() {
        Some(job) => Ok(Some(job.clone())),
        None if call.problem().is_err() => Ok(None),
        None => Ok(Context::of(call.comm)?.map(|context| context.job.clone())),
    }
}

/// Decides by the settings of `job`, or by `tuning` in their place. Communicates only to make the
/// private communicator for a call that is ours.
pub fn take(call: &Call, job: &Job, tuning: Option<Tuning>) -> Result<Taken, Refusal> {
    let problem = call.problem()?;
    match job.floors[call.collective as usize] {
        _ if tuning.is_some() => {}
        usize::MAX => Err(Reason::Setting)?,
        floor if problem.bytes < floor => Err(Reason::Small)?,
        _ => {}
    }
    if let Some(op) = call.op {
        if !op.is_defined_for(call.datatype) {
            Err(Reason::UndefinedOp)?;
        }
        if !job.can_combine {
            Err(Reason::NoReduceLocal)?;
        }
        if !op.commutes().map_err(|_| Reason::Invalid)? {
            Err(Reason::NonCommutative)?;
        }
    }
    if job.device_memory {
        Err(Reason::DeviceMemory)?;
    }
    let context = Context::of(call.comm)?.ok_or(Reason::OtherJob)?;
    let tuning = tuning.unwrap_or_else(|| select::tuning(&job.settings, &problem, &context.shape));
    let choice = select::choose(Family::BUILT, &problem, &context.shape, &tuning)?;
    if choice.is_clamped {
        warn_of_clamping(problem.bytes, &choice);
    }
    let lease = context.channel.open(call.comm, tuning.algorithm != Algorithm::Auto)?;
    Ok(Taken { context, lease: lease.ok_or(Reason::NoResources)?, choice })
}

fn warn_of_clamping(bytes: usize, choice: &Choice) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if !HAS_WARNED.swap(true, Relaxed) && mpi::launch_rank() == 0 {
        log::warn(format_args!(
            "CIRCULANT_BLOCK_SIZE or CIRCULANT_BLOCKS would cut {bytes} bytes into more than \
             {MOST_BLOCKS} blocks; using a block size of {} for this call, and likewise for others",
            format_size(choice.block_size)
        ));
    }
}
