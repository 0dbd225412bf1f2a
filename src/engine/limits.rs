//! How far a rank runs ahead. Every limit grows with the one window that users set.
//!
//! Too little leaves links idle. Too much lets later blocks take bandwidth from the one that the
//! whole pipeline is waiting for. The multiples are those that did best on both shaped and
//! simulated links (see `docs/performance.md`).

use crate::plan::{Direction, Link, Message, Phase};

#[derive(Clone, Copy)]
pub struct Limits {
    pub window: usize,
    /// Whether there is just one share.
    pub is_rooted: bool,
    /// The ranks of this node that use the network.
    pub lanes: usize,
    /// q, for the graph of the nodes.
    pub depth: usize,
}

impl Limits {
    /// The messages like `message` that may be in flight on one link.
    pub fn in_flight(self, message: &Message) -> usize {
        let is_spread = message.phase == Phase::Spread;
        if self.is_rooted {
            return match message.direction {
                Direction::Send => self.window,
                // A broadcast is paced by its root, so receives cannot draw too much at once.
                Direction::Receive if is_spread => 4 * self.window,
                Direction::Receive => (3 * self.window).div_ceil(4),
            };
        }
        // Lanes share their node's link, and all-gathers have the most to send that is not yet wanted.
        let lanes = if message.link == Link::Network { self.lanes } else { 1 };
        let parts =
            if is_spread && message.direction == Direction::Send { 2 * lanes } else { lanes };
        (self.window / parts).max(self.window.min(2))
    }

    /// The rounds by which a partial result may be sent ahead of the oldest unfinished receive.
    /// Many need no receive at all, and would otherwise fill the link long before they are wanted.
    /// But a deep pipeline stalls unless this is over four times the receives in flight.
    pub fn lead(self) -> usize {
        3 * self.window + self.depth
    }

    /// The waiting messages that a later one may overtake.
    pub fn overtaken(self) -> usize {
        2 * self.window
    }

    /// The messages to plan ahead. This bounds the partial results that pile up when the rank that
    /// they go to is slow.
    pub fn queued(self) -> usize {
        32 * self.window
    }
}
