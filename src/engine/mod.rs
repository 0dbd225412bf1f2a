//! The one round loop: runs a plan over a transport, with a bounded window.
//!
//! Rounds are not lock-step. Messages wait in four queues (sends and receives, across the network
//! and inside the node), start in plan order as soon as their own blocks allow, and several are in
//! flight at once.
//!
//! Every message that changes a block takes a numbered *turn* on it, in plan order. A send starts
//! once the turns before it are over. A partial result may arrive early, but is combined only in
//! its turn, so floating-point results do not depend on timing.
//!
//! **No deadlock, even if every send waits for its receive.** Take the unfinished message that
//! comes first in the order that all ranks' plans share. It heads a queue at both of its ends, and
//! all that it depends on is finished, so both ends have started it.
#![forbid(unsafe_code)]

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::plan::{Direction, Flow, Message, Phase, Plan};

/// Carries messages, and holds the blocks that they refer to.
pub trait Transport {
    /// What the transport keeps about a message between `start` and `finish`.
    type Transfer;
    /// A failure after which no further message can be moved.
    type Error;

    /// Starts `message`. `first` says that no earlier message changes its first block.
    fn start(
        &mut self,
        id: Id,
        message: &Message,
        first: bool,
    ) -> Result<Self::Transfer, Self::Error>;

    /// Blocks until a started message has been sent or received, and names it.
    fn wait(&mut self) -> Result<Id, Self::Error>;

    /// Stores or combines what `message` brought, and releases what it held.
    fn finish(&mut self, message: &Message, transfer: Self::Transfer);
}

/// Names a started message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    queue: usize,
    serial: usize,
}

/// Runs `flow` of `plan`, with at most `window` sends in flight on each link.
pub fn run<T: Transport>(
    plan: &Plan,
    flow: Flow,
    window: usize,
    transport: &mut T,
) -> Result<(), T::Error> {
    let mut engine = Engine::new(plan, plan.rounds(flow), window);
    while engine.advance(transport)? {
        engine.complete(transport.wait()?);
    }
    Ok(())
}

/// Receives in flight for each send that the window allows, so that data finds its receive posted.
const RECEIVES_PER_SEND: usize = 4;

enum State<Transfer> {
    Waiting,
    Started(Transfer),
    Complete(Transfer),
    Finished,
}

struct Entry<Transfer> {
    message: Message,
    /// The position of the message's round in the flow.
    step: usize,
    /// For each block, the turns that come before this message.
    turns: SmallVec<[u32; 4]>,
    state: State<Transfer>,
}

/// The turns on one block.
#[derive(Clone, Copy, Default)]
struct Turns {
    taken: u32,
    over: u32,
}

impl<Transfer> Entry<Transfer> {
    fn is_due(&self, turns: &[Turns]) -> bool {
        self.message
            .blocks
            .iter()
            .zip(&self.turns)
            .all(|(block, &turn)| turns[block.id].over >= turn)
    }
}

/// All messages take a turn but sends of final data, which only read. Sending a partial result
/// takes one because the final data may later arrive in the same place.
fn takes_turn(message: &Message) -> bool {
    (message.phase, message.direction) != (Phase::Spread, Direction::Send)
}

fn brings_partial_results(message: &Message) -> bool {
    (message.phase, message.direction) == (Phase::Combine, Direction::Receive)
}

struct Queue<Transfer> {
    entries: VecDeque<Entry<Transfer>>,
    /// Entries that have left the front, which is the serial number of the first.
    retired: usize,
    /// Entries at the front that are no longer waiting.
    started: usize,
    /// Started entries that are not finished.
    active: usize,
}

struct Engine<'a, Rounds, Transfer> {
    plan: &'a Plan<'a>,
    rounds: Rounds,
    steps_queued: usize,
    window: usize,
    queues: [Queue<Transfer>; 4],
    /// Messages that are complete but not finished.
    complete: Vec<Id>,
    turns: Vec<Turns>,
    round: Vec<Message>,
}

impl<'a, Rounds: Iterator<Item = (Phase, usize)>, Transfer> Engine<'a, Rounds, Transfer> {
    fn new(plan: &'a Plan<'a>, rounds: Rounds, window: usize) -> Self {
        let queue = |_| Queue { entries: VecDeque::new(), retired: 0, started: 0, active: 0 };
        Self {
            plan,
            rounds,
            steps_queued: 0,
            window,
            queues: std::array::from_fn(queue),
            complete: Vec::new(),
            turns: vec![Turns::default(); plan.blocks().total()],
            round: Vec::new(),
        }
    }

    /// Does all that needs no waiting. Returns whether messages remain.
    fn advance<T: Transport<Transfer = Transfer>>(
        &mut self,
        transport: &mut T,
    ) -> Result<bool, T::Error> {
        while self.finish_one(transport) {}
        self.look_ahead();
        for queue in 0..self.queues.len() {
            while self.start_one(queue, transport)? {}
        }
        Ok(self.oldest_step().is_some())
    }

    fn complete(&mut self, id: Id) {
        let queue = &mut self.queues[id.queue];
        let state = &mut queue.entries[id.serial - queue.retired].state;
        let State::Started(transfer) = std::mem::replace(state, State::Finished) else {
            unreachable!("the transport completes only started messages, once each");
        };
        *state = State::Complete(transfer);
        self.complete.push(id);
    }

    fn oldest_step(&self) -> Option<usize> {
        self.queues.iter().filter_map(|queue| Some(queue.entries.front()?.step)).min()
    }

    /// Queues rounds up to a fixed distance past the oldest unfinished one. The distance bounds the
    /// partial results that pile up when the rank that they go to is slow.
    fn look_ahead(&mut self) {
        let distance = self.window * RECEIVES_PER_SEND;
        while self.oldest_step().is_none_or(|oldest| self.steps_queued < oldest + distance) {
            let Some(round) = self.rounds.next() else { return };
            self.plan.messages(round, &mut self.round);
            for message in self.round.drain(..) {
                let take = u32::from(takes_turn(&message));
                let turns = (message.blocks.iter())
                    .map(|block| {
                        let taken = &mut self.turns[block.id].taken;
                        std::mem::replace(taken, *taken + take)
                    })
                    .collect();
                let queue = 2 * (1 - message.direction as usize) + message.link as usize;
                let entry =
                    Entry { message, step: self.steps_queued, turns, state: State::Waiting };
                self.queues[queue].entries.push_back(entry);
            }
            self.steps_queued += 1;
        }
    }

    fn start_one<T: Transport<Transfer = Transfer>>(
        &mut self,
        index: usize,
        transport: &mut T,
    ) -> Result<bool, T::Error> {
        let queue = &mut self.queues[index];
        let Some(entry) = queue.entries.get_mut(queue.started) else { return Ok(false) };
        let limit = match entry.message.direction {
            Direction::Send => self.window,
            Direction::Receive => self.window * RECEIVES_PER_SEND,
        };
        if queue.active >= limit
            || !(brings_partial_results(&entry.message) || entry.is_due(&self.turns))
        {
            return Ok(false);
        }
        let id = Id { queue: index, serial: queue.retired + queue.started };
        entry.state = State::Started(transport.start(id, &entry.message, entry.turns[0] == 0)?);
        queue.started += 1;
        queue.active += 1;
        Ok(true)
    }

    /// Finishes a complete message whose turn has come, if there is one.
    fn finish_one<T: Transport<Transfer = Transfer>>(&mut self, transport: &mut T) -> bool {
        let is_due = |id: &Id| {
            let queue = &self.queues[id.queue];
            queue.entries[id.serial - queue.retired].is_due(&self.turns)
        };
        let Some(index) = self.complete.iter().position(is_due) else { return false };
        let id = self.complete.swap_remove(index);
        let queue = &mut self.queues[id.queue];
        let entry = &mut queue.entries[id.serial - queue.retired];
        if let State::Complete(transfer) = std::mem::replace(&mut entry.state, State::Finished) {
            transport.finish(&entry.message, transfer);
        }
        if takes_turn(&entry.message) {
            entry.message.blocks.iter().for_each(|block| self.turns[block.id].over += 1);
        }
        queue.active -= 1;
        while queue.entries.front().is_some_and(|entry| matches!(entry.state, State::Finished)) {
            queue.entries.pop_front();
            queue.retired += 1;
            queue.started -= 1;
        }
        true
    }
}
