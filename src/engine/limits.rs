//! How far a rank runs ahead. Every limit is a multiple of the one window that users set.
//!
//! Too little leaves links idle. Too much lets later blocks take bandwidth from the one that the
//! whole pipeline is waiting for. The multiples are those that did best on both shaped and
//! simulated links (see `docs/performance.md`).

use crate::plan::{Direction, Message, Phase};

#[derive(Clone, Copy)]
pub struct Limits {
    pub window: usize,
    /// Whether there is just one share.
    pub is_rooted: bool,
}

impl Limits {
    /// The messages like `message` that may be in flight on one link.
    pub fn in_flight(self, message: &Message) -> usize {
        match (message.direction, message.phase) {
            // A broadcast is paced by its root, so receives cannot draw too much at once.
            (Direction::Receive, Phase::Spread) if self.is_rooted => 4 * self.window,
            _ => self.window,
        }
    }

    /// The rounds by which a partial result may be sent ahead of the oldest unfinished receive.
    /// Many need no receive at all, and would otherwise fill the link long before they are wanted.
    pub fn lead(self) -> usize {
        4 * self.window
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
