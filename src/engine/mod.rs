//! The one round loop: runs a [`Program`] over a transport, within its [`Limits`].
//!
//! Rounds are not lock-step. Tasks wait in four queues (sends and receives, across the network and
//! inside the node), start as soon as their own data allows, and several are in flight at once.
//!
//! Tasks that touch the same bytes take turns in plan order. A partial result may arrive early, but
//! is combined only in its turn, so floating-point results do not depend on timing.
//!
//! **No deadlock, even if every send waits for its receive.** Take the unfinished message that
//! comes first in the order that all ranks' plans share. At both of its ends it is in the oldest
//! step and heads a queue, and all that it depends on is finished. No limit holds such a task back.
#![forbid(unsafe_code)]

#[cfg(any(test, feature = "tool"))]
mod hollow;
mod limits;
mod program;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

#[cfg(any(test, feature = "tool"))]
pub use hollow::Hollow;
pub use limits::{Limits, Window};
pub use program::{Action, Aliasing, Delivery, Place, Program, Role, Task};

use crate::plan::{Direction, Link, Phase};

/// Carries messages, and holds the data that they refer to.
pub trait Transport {
    /// A failure after which no further message can be moved.
    type Error;

    /// Starts `task`, which has the number `id` in its program.
    fn start(&mut self, id: usize, task: &Task) -> Result<(), Self::Error>;

    /// Blocks until a started message has been sent or received, and gives its number.
    fn wait(&mut self) -> Result<usize, Self::Error>;

    /// Stores or combines what `task` brought, and releases what it held.
    fn finish(&mut self, id: usize, task: &Task);

    /// Copies a range to the output.
    fn deliver(&mut self, delivery: &Delivery);
}

/// Runs `program` to its end.
pub fn run<T: Transport>(program: &Program, transport: &mut T) -> Result<(), T::Error> {
    let mut engine = Engine::begin(program, transport)?;
    while engine.is_busy() {
        engine.complete(transport.wait()?, transport)?;
    }
    program.late.iter().for_each(|delivery| transport.deliver(delivery));
    Ok(())
}

fn queue_of(direction: Direction, link: Link) -> usize {
    2 * usize::from(direction == Direction::Send) + link as usize
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// An earlier message to its peer has yet to start, and MPI matches by order.
    Behind,
    Waiting,
    Started,
    /// Received, and waiting for its turn.
    Complete,
    Finished,
}

#[derive(Clone, Copy)]
struct Progress {
    stage: Stage,
    waits_for: u32,
}

#[derive(Default)]
struct Queue {
    /// Tasks that only the limits hold back, oldest first.
    ready: BinaryHeap<Reverse<usize>>,
    /// Started and not finished.
    in_flight: Vec<usize>,
    /// How many of the queue's first tasks are finished.
    retired: usize,
}

struct Engine<'a> {
    program: &'a Program,
    progress: Vec<Progress>,
    queues: [Queue; 4],
    /// The first task that is not finished.
    oldest: usize,
    /// Complete tasks whose turn has come.
    due: Vec<usize>,
}

impl<'a> Engine<'a> {
    fn begin<T: Transport>(program: &'a Program, transport: &mut T) -> Result<Self, T::Error> {
        let progress = |task: &Task| Progress {
            stage: if task.is_first_to_peer { Stage::Waiting } else { Stage::Behind },
            waits_for: task.waits_for,
        };
        let progress = program.tasks.iter().map(progress).collect();
        let mut engine =
            Self { program, progress, queues: Default::default(), oldest: 0, due: Vec::new() };
        (0..program.tasks.len()).for_each(|id| engine.offer(id));
        engine.start_all(transport)?;
        program.early.iter().for_each(|delivery| transport.deliver(delivery));
        Ok(engine)
    }

    fn is_busy(&self) -> bool {
        self.oldest < self.progress.len()
    }

    /// Notes that the message of task `id` has gone or come, and does all that needs no waiting.
    fn complete<T: Transport>(&mut self, id: usize, transport: &mut T) -> Result<(), T::Error> {
        self.progress[id].stage = Stage::Complete;
        if self.progress[id].waits_for == 0 {
            self.due.push(id);
        }
        while let Some(id) = self.due.pop() {
            self.finish(id, transport);
            self.start_all(transport)?;
        }
        Ok(())
    }

    fn queue(&mut self, task: &Task) -> &mut Queue {
        &mut self.queues[queue_of(task.message.direction, task.message.link)]
    }

    /// Makes task `id` ready, if nothing but the limits holds it back.
    fn offer(&mut self, id: usize) {
        let (task, progress) = (&self.program.tasks[id], self.progress[id]);
        if progress.stage == Stage::Waiting
            && (progress.waits_for == 0 || task.action == Action::Add)
        {
            self.queue(task).ready.push(Reverse(id));
        }
    }

    fn finish<T: Transport>(&mut self, id: usize, transport: &mut T) {
        let tasks = &self.program.tasks;
        let task = &tasks[id];
        transport.finish(id, task);
        self.progress[id].stage = Stage::Finished;
        for &next in &task.unblocks {
            self.progress[next].waits_for -= 1;
            match self.progress[next] {
                Progress { waits_for: 0, stage: Stage::Complete } => self.due.push(next),
                Progress { waits_for: 0, .. } if tasks[next].action != Action::Add => {
                    self.offer(next)
                }
                _ => {}
            }
        }

        let is_finished =
            |id: usize| self.progress.get(id).is_some_and(|task| task.stage == Stage::Finished);
        let index = queue_of(task.message.direction, task.message.link);
        let queue = &mut self.queues[index];
        queue.in_flight.retain(|&other| other != id);
        while self.program.queues[index].get(queue.retired).is_some_and(|&id| is_finished(id)) {
            queue.retired += 1;
        }
        while is_finished(self.oldest) {
            self.oldest += 1;
        }
    }

    /// Starts what the limits allow: receives first, so that they are there when the data comes.
    fn start_all<T: Transport>(&mut self, transport: &mut T) -> Result<(), T::Error> {
        for index in 0..self.queues.len() {
            while let Some(&Reverse(id)) = self.queues[index].ready.peek()
                && self.is_within_limits(id, index)
            {
                let task = &self.program.tasks[id];
                transport.start(id, task)?;
                self.progress[id].stage = Stage::Started;
                self.queues[index].ready.pop();
                self.queues[index].in_flight.push(id);
                if let Some(next) = task.next_to_peer {
                    self.progress[next].stage = Stage::Waiting;
                    self.offer(next);
                }
            }
        }
        Ok(())
    }

    fn is_within_limits(&self, id: usize, queue: usize) -> bool {
        let Program { tasks, limits, .. } = self.program;
        let (task, oldest) = (&tasks[id], &tasks[self.oldest]);
        let message = &task.message;
        if message.step > oldest.message.step
            && task.received_before - oldest.received_before > limits::MOST_AHEAD
        {
            return false;
        }
        if (message.phase, message.direction, message.link)
            == (Phase::Combine, Direction::Send, Link::Network)
        {
            let receives = queue_of(Direction::Receive, Link::Network);
            let awaited = self.program.queues[receives].get(self.queues[receives].retired);
            if awaited
                .is_some_and(|&receive| message.round > tasks[receive].message.round + limits.lead)
            {
                return false;
            }
        }
        // Only earlier messages count against the window, so a later one never holds this one up.
        let (mut messages, mut bytes) = (0, 0);
        for &earlier in self.queues[queue].in_flight.iter().filter(|&&other| other < id) {
            messages += 1;
            bytes += tasks[earlier].message.range.len();
        }
        let window = limits.window(message);
        messages < window.messages && bytes < window.bytes
    }
}
