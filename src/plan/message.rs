//! The messages that a round's blocks travel in.

use smallvec::{SmallVec, smallvec};

use super::{Block, Blocks};

/// Which way a message goes, seen from this rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the peer.
    Send,
    /// From the peer.
    Receive,
}

/// What a message crosses. All messages between two ranks cross the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Network,
    Node,
}

/// What a message holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Partial results, on their way to the owners.
    Combine,
    /// Final data, on its way from the owners.
    Spread,
}

/// One large block, or several small ones back to back. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub phase: Phase,
    pub link: Link,
    pub direction: Direction,
    pub peer: usize,
    pub blocks: SmallVec<[Block; 1]>,
    /// The units of all its blocks.
    pub length: usize,
}

/// Groups blocks into messages, by a rule that gives both ends the same groups.
pub(super) struct Outbox<'a> {
    cut: &'a Blocks,
    phase: Phase,
    messages: &'a mut Vec<Message>,
}

impl<'a> Outbox<'a> {
    pub fn new(cut: &'a Blocks, phase: Phase, messages: &'a mut Vec<Message>) -> Self {
        Self { cut, phase, messages }
    }

    /// Adds `blocks`, which go in `direction` when spreading and against it when combining.
    pub fn post(
        &mut self,
        link: Link,
        direction: Direction,
        peer: usize,
        blocks: impl Iterator<Item = Block>,
    ) {
        let phase = self.phase;
        let direction = match (phase, direction) {
            (Phase::Spread, same) => same,
            (Phase::Combine, Direction::Send) => Direction::Receive,
            (Phase::Combine, Direction::Receive) => Direction::Send,
        };
        let mut open = false;
        for block in blocks {
            let length = self.cut.range(block).len();
            match self.messages.last_mut() {
                Some(bundle) if open && self.cut.packs(length, bundle.length) => {
                    bundle.blocks.push(block);
                    bundle.length += length;
                }
                _ => {
                    let blocks = smallvec![block];
                    self.messages.push(Message { phase, link, direction, peer, blocks, length });
                    open = self.cut.packs(length, 0);
                }
            }
        }
    }
}
