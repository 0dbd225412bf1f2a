//! Messages of one direction and link, from being planned to being finished.

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::plan::{Direction, Message, Phase};

pub enum State<Transfer> {
    Waiting,
    Started(Transfer),
    /// Sent or received, and waiting for its turn.
    Complete(Transfer),
    Finished,
}

pub struct Entry<Transfer> {
    pub message: Message,
    /// The position of the message's round in the flow.
    pub step: usize,
    /// For each block, the turns that come before this message.
    pub turns: SmallVec<[u32; 4]>,
    pub state: State<Transfer>,
}

/// The turns on one block.
#[derive(Clone, Copy, Default)]
pub struct Turns {
    pub taken: u32,
    pub over: u32,
}

/// All messages take a turn but sends of final data, which only read. Sending a partial result
/// takes one because the final data may later arrive in the same place.
pub fn takes_turn(message: &Message) -> bool {
    (message.phase, message.direction) != (Phase::Spread, Direction::Send)
}

impl<Transfer> Entry<Transfer> {
    /// Whether all turns before it are over.
    pub fn is_due(&self, turns: &[Turns]) -> bool {
        self.message
            .blocks
            .iter()
            .zip(&self.turns)
            .all(|(block, &turn)| turns[block.id].over >= turn)
    }

    /// Partial results are received out of turn; all else waits for its blocks.
    pub fn may_start(&self, turns: &[Turns]) -> bool {
        (self.message.phase, self.message.direction) == (Phase::Combine, Direction::Receive)
            || self.is_due(turns)
    }
}

/// Entries in plan order. The first is never finished.
pub struct Queue<Transfer> {
    pub entries: VecDeque<Entry<Transfer>>,
    /// Entries that have left the front, which is the serial number of the first.
    pub retired: usize,
}

impl<Transfer> Queue<Transfer> {
    pub fn new() -> Self {
        Self { entries: VecDeque::new(), retired: 0 }
    }

    pub fn entry(&mut self, serial: usize) -> &mut Entry<Transfer> {
        &mut self.entries[serial - self.retired]
    }

    pub fn oldest_step(&self) -> Option<usize> {
        self.entries.front().map(|entry| entry.step)
    }

    /// Drops the finished entries at the front.
    pub fn retire(&mut self) {
        while self.entries.front().is_some_and(|entry| matches!(entry.state, State::Finished)) {
            self.entries.pop_front();
            self.retired += 1;
        }
    }
}
