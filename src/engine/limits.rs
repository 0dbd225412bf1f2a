//! How far a rank runs ahead.
//!
//! Too little leaves links idle. Too much lets later blocks take bandwidth from the one that the
//! whole pipeline is waiting for, and fills a slow receiver's memory.

use std::collections::BTreeMap;

use crate::plan::{Direction, Link, Message, Phase};

/// What may be in flight in one queue: a message starts while the earlier ones are under both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// Their number.
    pub messages: usize,
    /// Their bytes.
    pub bytes: usize,
}

impl Window {
    /// So many messages, of any size.
    pub fn of(messages: usize) -> Self {
        Self { messages, bytes: usize::MAX }
    }
}

/// All that holds a rank back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// For sends across the network.
    pub sends: Window,
    /// For receives of partial results from the network.
    pub partials: Window,
    /// For sends inside the node.
    pub node_sends: Window,
    /// The rounds by which a partial result may be sent ahead of the oldest unfinished receive. Many
    /// need no receive at all, and would otherwise fill the link long before they are wanted.
    pub lead: usize,
    /// The bytes that go to one peer for each synchronous send.
    pub unacknowledged: usize,
}

/// The bytes of partial results that may be received ahead of the oldest unfinished step. They pile
/// up when the rank that they go on to is slow.
pub(super) const MOST_AHEAD: usize = 4 << 20;

impl Limits {
    /// The window of the queue that `message` is in.
    pub(super) fn window(&self, message: &Message) -> Window {
        match (message.direction, message.link, message.phase) {
            (Direction::Send, Link::Network, _) => self.sends,
            (Direction::Send, Link::Node, _) => self.node_sends,
            (Direction::Receive, Link::Network, Phase::Combine) => self.partials,
            // These are paced by their senders, and need only be there in time.
            (Direction::Receive, link, _) => {
                let bytes = if link == Link::Network { MOST_AHEAD } else { MOST_AHEAD / 4 };
                Window { messages: 4 * self.sends.messages.max(4), bytes }
            }
        }
    }
}

/// Chooses the sends that wait for their receivers.
///
/// A standard send may end as soon as the MPI has buffered it. Then the window limits nothing. A
/// synchronous send costs an acknowledgement, which on a busy link queues behind data. So only some
/// sends are synchronous.
pub(super) struct Pace {
    interval: usize,
    /// The bytes sent to each peer since a synchronous send.
    sent: BTreeMap<usize, usize>,
}

impl Pace {
    pub fn new(limits: Limits) -> Self {
        Self { interval: limits.unacknowledged, sent: BTreeMap::new() }
    }

    /// `is_source` says that the data of `message` comes from no receive.
    pub fn is_synchronous(&mut self, message: &Message, is_source: bool) -> bool {
        // The first one to each peer keeps a rank from running many calls ahead.
        let sent = self.sent.entry(message.peer).or_insert(self.interval);
        *sent += message.range.len();
        // No receive holds an owner back, so it paces the whole pipeline by its own sends.
        let is_synchronous =
            *sent >= self.interval || (is_source && message.phase == Phase::Spread);
        if is_synchronous {
            *sent = 0;
        }
        is_synchronous
    }
}
