//! Which sends wait for their receivers.
//!
//! A standard send may end as soon as the MPI has buffered it. Then the window limits nothing, and
//! a slow receiver's memory fills up. A synchronous send costs an acknowledgement, which on a busy
//! link queues behind data. So only some sends are synchronous.

use super::Route;
use crate::plan::{Blocks, Message, Phase};

/// Times the window, the bytes that go to one peer for each synchronous send.
const UNACKNOWLEDGED: usize = 8 << 10;

pub(super) struct Pace<'a> {
    blocks: &'a Blocks,
    rank: usize,
    interval: usize,
    /// Peers, of which there are few, and the bytes sent to each since a synchronous send.
    sent: Vec<(usize, usize)>,
}

impl<'a> Pace<'a> {
    pub fn new(route: &Route<'a>) -> Self {
        Self {
            blocks: route.plan.blocks(),
            rank: route.rank,
            interval: route.window * UNACKNOWLEDGED,
            sent: Vec::new(),
        }
    }

    pub fn is_synchronous(&mut self, message: &Message, bytes: usize) -> bool {
        let Some((_, sent)) = self.sent.iter_mut().find(|(peer, _)| *peer == message.peer) else {
            // The first one keeps a rank from running many calls ahead.
            self.sent.push((message.peer, 0));
            return true;
        };
        *sent += bytes;
        // No receive holds an owner back, so it paces the whole pipeline by its own sends.
        let is_source =
            message.phase == Phase::Spread && self.blocks.owner(message.blocks[0]) == self.rank;
        let is_synchronous = is_source || *sent >= self.interval;
        if is_synchronous {
            *sent = 0;
        }
        is_synchronous
    }
}
