//! The one round loop: runs a plan over a transport, with a bounded window.
//!
//! Rounds are not lock-step. Messages wait in four queues (sends and receives, across the network
//! and inside the node), start as soon as their own blocks allow, and several are in flight at once.
//!
//! Every message that changes a block takes a numbered *turn* on it, in plan order. A send starts
//! once the turns before it are over. A partial result may arrive early, but is combined only in
//! its turn, so floating-point results do not depend on timing.
//!
//! **No deadlock, even if every send waits for its receive.** Take the unfinished message that
//! comes first in the order that all ranks' plans share. It heads a queue at both of its ends, and
//! all that it depends on is finished, so both ends have started it.
#![forbid(unsafe_code)]

mod limits;
mod queue;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use smallvec::SmallVec;

use crate::plan::{Direction, Flow, Link, Message, Phase, Plan};
use limits::Limits;
use queue::{Entry, Queue, State, Turns, takes_turn};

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

/// Runs `flow` of `plan`, with about `window` sends in flight on each link.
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

struct Engine<'a, Rounds, Transfer> {
    plan: &'a Plan<'a>,
    rounds: Rounds,
    steps_queued: usize,
    limits: Limits,
    /// By [`queue_of`].
    queues: [Queue<Transfer>; 4],
    /// Messages that are complete but not finished.
    complete: Vec<Id>,
    turns: Vec<Turns>,
    round: Vec<Message>,
}

fn queue_of(direction: Direction, link: Link) -> usize {
    2 * usize::from(direction == Direction::Send) + link as usize
}

impl<'a, Rounds: Iterator<Item = (Phase, usize)>, Transfer> Engine<'a, Rounds, Transfer> {
    fn new(plan: &'a Plan<'a>, rounds: Rounds, window: usize) -> Self {
        Self {
            plan,
            rounds,
            steps_queued: 0,
            limits: Limits {
                window,
                is_rooted: plan.blocks().owners().len() == 1,
                lanes: plan.lanes(),
                depth: plan.depth(),
            },
            queues: std::array::from_fn(|_| Queue::new()),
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
        for direction in [Direction::Receive, Direction::Send] {
            self.start_all(direction, Link::Network, transport)?;
            self.start_all(direction, Link::Node, transport)?;
        }
        Ok(self.oldest_step().is_some())
    }

    fn complete(&mut self, id: Id) {
        let state = &mut self.queues[id.queue].entry(id.serial).state;
        let State::Started(transfer) = std::mem::replace(state, State::Finished) else {
            unreachable!("the transport completes only started messages, once each");
        };
        *state = State::Complete(transfer);
        self.complete.push(id);
    }

    fn oldest_step(&self) -> Option<usize> {
        self.queues.iter().filter_map(Queue::oldest_step).min()
    }

    /// Queues whole rounds: up to the limit, and in any case the oldest unfinished one and the next.
    fn look_ahead(&mut self) {
        while self.queues.iter().map(|queue| queue.entries.len()).sum::<usize>()
            < self.limits.queued()
            || self.oldest_step().is_some_and(|oldest| self.steps_queued < oldest + 2)
        {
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
                let queue = &mut self.queues[queue_of(message.direction, message.link)];
                queue.entries.push_back(Entry {
                    message,
                    step: self.steps_queued,
                    turns,
                    state: State::Waiting,
                });
            }
            self.steps_queued += 1;
        }
    }

    /// Starts what can be started, oldest first. A message may overtake those for other peers, but
    /// not those for its own, since MPI matches by order.
    fn start_all<T: Transport<Transfer = Transfer>>(
        &mut self,
        direction: Direction,
        link: Link,
        transport: &mut T,
    ) -> Result<(), T::Error> {
        let oldest_receive = self.queues[queue_of(Direction::Receive, link)].oldest_step();
        let horizon = oldest_receive
            .filter(|_| direction == Direction::Send)
            .map_or(usize::MAX, |step| step + self.limits.lead());
        let index = queue_of(direction, link);
        let queue = &mut self.queues[index];
        let mut overtaken: SmallVec<[usize; 16]> = SmallVec::new();
        // Only earlier messages count against the window, so a later one never holds this one up.
        let mut in_flight = 0;
        for (position, entry) in queue.entries.iter_mut().enumerate() {
            let message = &entry.message;
            if in_flight >= self.limits.in_flight(message)
                || overtaken.len() == self.limits.overtaken()
                || (message.phase == Phase::Combine && entry.step > horizon)
            {
                break;
            }
            match entry.state {
                State::Finished => {}
                State::Started(_) | State::Complete(_) => in_flight += 1,
                State::Waiting
                    if overtaken.contains(&message.peer) || !entry.may_start(&self.turns) =>
                {
                    overtaken.push(message.peer);
                }
                State::Waiting => {
                    let id = Id { queue: index, serial: queue.retired + position };
                    entry.state =
                        State::Started(transport.start(id, message, entry.turns[0] == 0)?);
                    in_flight += 1;
                }
            }
        }
        Ok(())
    }

    /// Finishes a complete message whose turn has come, if there is one.
    fn finish_one<T: Transport<Transfer = Transfer>>(&mut self, transport: &mut T) -> bool {
        let is_due = |id: &Id| self.queues[id.queue].entry(id.serial).is_due(&self.turns);
        let Some(index) = self.complete.iter().position(is_due) else { return false };
        let id = self.complete.swap_remove(index);
        let entry = self.queues[id.queue].entry(id.serial);
        if let State::Complete(transfer) = std::mem::replace(&mut entry.state, State::Finished) {
            transport.finish(&entry.message, transfer);
        }
        if takes_turn(&entry.message) {
            entry.message.blocks.iter().for_each(|block| self.turns[block.id].over += 1);
        }
        self.queues[id.queue].retire();
        true
    }
}
