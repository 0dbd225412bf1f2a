//! Runs a call that we have taken.

use super::{Operands, gather, reduce};
use crate::context::Context;
use crate::exchange::{self, Data, Failure, Pool, Route};
use crate::mpi::{Comm, Error};
use crate::plan::{Blocks, Flow, Plan};
use crate::select::Choice;

/// Everything that is settled about a call.
pub struct Run<'a> {
    pub context: &'a Context,
    /// The private communicator.
    pub comm: Comm,
    pub choice: Choice,
}

impl Run<'_> {
    /// Runs the collective.
    pub fn execute(&self, operands: &Operands) -> Result<(), Error> {
        let run = if operands.call.op.is_some() { reduce::run } else { gather::run };
        let channel = &self.context.channel;
        // Set for the length of the call, so that it also stays set after a panic.
        if channel.set_in_doubt(true) {
            return Err(Error::elsewhere());
        }
        // SAFETY: a `Call` stands for valid buffers.
        let outcome = unsafe { run(operands, self) };
        channel.set_in_doubt(matches!(outcome, Err(Failure::Abandoned(_))));
        outcome.map_err(|(Failure::Drained(error) | Failure::Abandoned(error))| error)
    }

    /// Cuts the shares into blocks, plans their way, and moves them.
    ///
    /// # Safety
    /// As for [`exchange::run`].
    pub(super) unsafe fn exchange(
        &self,
        operands: &Operands,
        data: &Data,
        flow: Flow,
        pool: &mut Pool,
        prepared: Result<(), Error>,
    ) -> Result<(), Failure> {
        let (unit, choice) = (data.element.size.max(1), &self.choice);
        let lengths = operands
            .shares
            .iter()
            .map(|share| (share.owner, share.count * operands.element.size / unit));
        let blocks = Blocks::new(lengths, choice.block_size / unit, choice.bundle_size / unit);
        let plan = Plan::new(self.context.topology(choice.algorithm), &blocks);
        let route = Route {
            comm: self.comm,
            rank: operands.rank,
            plan: &plan,
            flow,
            window: choice.window,
        };
        // SAFETY: by the contract.
        unsafe { exchange::run(&route, data, pool, prepared) }
    }
}
