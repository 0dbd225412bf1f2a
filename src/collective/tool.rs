//! What `circulant bench` and `circulant tune` need beside the exported functions.

use std::ffi::c_int;

use super::decide::{Refusal, take};
use super::{Call, consider};
use crate::config::Tuning;
use crate::context::Context;
use crate::select::{self, Choice, Reason, Shape};

/// What `tuning`, or else the job's settings, make of `call`, with the settings and shape behind
/// that. Collective. `None` if the call is invalid, or an MPI call fails.
pub fn decide(
    call: &Call,
    tuning: Option<Tuning>,
) -> Option<(Result<Choice, Reason>, Tuning, Shape)> {
    let (problem, context) = (call.problem().ok()?, Context::of(call.comm).ok()??);
    let path = match take(call, &context.job, tuning) {
        Ok(taken) => Ok(taken.choice),
        Err(Refusal::Native(reason)) => Err(reason),
        Err(Refusal::Failed(_)) => return None,
    };
    let tuning =
        tuning.unwrap_or_else(|| select::tuning(&context.job.settings, &problem, &context.shape));
    Some((path, tuning, context.shape))
}

/// Runs `call` as `tuning` says, whatever the job's settings are.
pub fn run_as(call: &Call, tuning: Tuning, mut native: impl FnMut() -> c_int) -> c_int {
    consider(call, Some(tuning), &mut native)
}
