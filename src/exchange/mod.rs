//! The engine's transport over MPI's point-to-point calls.
//!
//! **Failures.** A rank that cannot go on (no scratch memory, a failed call) still runs its plan to
//! the end, but sends empty messages tagged as failed. Whoever receives one does the same. So every
//! request completes, nobody waits for ever, and each rank whose result is affected gets an error.
//! Only if not even that works is the exchange abandoned.

mod pace;
mod scratch;
mod store;

use std::ffi::c_int;

pub use scratch::{Pool, Slot};
pub use store::{Data, Place};

use crate::engine::{self, Id, Transport};
use crate::mpi::{Address, Buffer, Comm, Completion, Element, Error, Requests, Result};
use crate::plan::{Direction, Flow, Message, Plan};
use pace::Pace;
use store::Store;

const TAG_DATA: c_int = 0;
const TAG_FAILED: c_int = 1;

/// Why a collective has no result on this rank.
#[derive(Clone, Copy, Debug)]
pub enum Failure {
    /// All its messages were exchanged, so the communicator can be used again.
    Drained(Error),
    /// Sends may still be reading their buffers, and messages may be left for later calls to match.
    Abandoned(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Drained(error)
    }
}

/// How to run a plan.
pub struct Route<'a> {
    /// A private communicator that returns its errors.
    pub comm: Comm,
    pub rank: usize,
    pub plan: &'a Plan<'a>,
    pub flow: Flow,
    pub window: usize,
}

/// Moves `data` along `route`. If `prepared` is an error, only tells the other ranks so.
///
/// # Safety
/// Each place is valid for its share of the plan's blocks. Inputs and outputs are the same or do
/// not overlap.
pub unsafe fn run(
    route: &Route,
    data: &Data,
    pool: &mut Pool,
    prepared: Result<()>,
) -> std::result::Result<(), Failure> {
    let mut exchange = Exchange {
        store: Store::new(route.comm, data, route.plan.blocks(), pool),
        requests: Requests::new(route.comm),
        pace: Pace::new(route),
        health: prepared,
    };
    engine::run(route.plan, route.flow, route.window, &mut exchange).map_err(Failure::Abandoned)?;
    Ok(exchange.health?)
}

struct Exchange<'a> {
    store: Store<'a>,
    requests: Requests<Id>,
    pace: Pace<'a>,
    /// The first error, after which no data is sent or stored.
    health: Result<()>,
}

impl<'a> Exchange<'a> {
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.inspect_err(|&error| self.health = self.health.and(Err(error))).ok()
    }

    fn nothing(&self) -> Buffer<'a> {
        self.store.array(Address::new(std::ptr::dangling_mut()), 0)
    }

    fn send_data(&mut self, id: Id, message: &Message, slot: &mut Option<Slot>) -> Result<()> {
        self.health?;
        let data = match message.blocks[..] {
            [block] => self.store.current(message.phase, block),
            _ => {
                let slot = slot.insert(self.store.slot_for(message)?);
                self.store.pack(message, slot)?;
                self.store.array(slot.address, message.length)
            }
        };
        let synchronous = self.pace.is_synchronous(message, data.bytes());
        // SAFETY: the slot is held until `finish`, and no message changes a block that is being sent.
        unsafe { self.requests.send(id, data, message.peer, TAG_DATA, synchronous) }
    }

    fn send(&mut self, id: Id, message: &Message) -> Result<Option<Slot>> {
        let mut slot = None;
        let sent = self.send_data(id, message, &mut slot);
        if self.note(sent).is_none() {
            // SAFETY: there is no data.
            unsafe { self.requests.send(id, self.nothing(), message.peer, TAG_FAILED, false)? };
        }
        Ok(slot)
    }

    fn receive(&mut self, id: Id, message: &Message, first: bool) -> Result<Option<Slot>> {
        let (mut slot, packed) = (None, Element::packed());
        let space = match self.store.destination(message, first) {
            Some(destination) => destination,
            None => match self.store.slot_for(message) {
                Ok(room) => self.store.array(slot.insert(room).address, message.length),
                Err(error) => {
                    self.note::<()>(Err(error));
                    let count = self.nothing().element.size * message.length;
                    Buffer { address: scratch::bin(count).ok_or(error)?, count, element: &packed }
                }
            },
        };
        // SAFETY: the slot is held until `finish`, and the engine keeps others off a destination.
        let receive =
            |requests: &mut Requests<Id>| unsafe { requests.receive(id, space, message.peer) };
        let posted = receive(&mut self.requests);
        if self.note(posted).is_none() {
            receive(&mut self.requests)?;
        }
        Ok(slot)
    }
}

impl Transport for Exchange<'_> {
    type Transfer = Option<Slot>;
    type Error = Error;

    fn start(&mut self, id: Id, message: &Message, first: bool) -> Result<Option<Slot>> {
        match message.direction {
            Direction::Send => self.send(id, message),
            Direction::Receive => self.receive(id, message, first),
        }
    }

    fn wait(&mut self) -> Result<Id> {
        let Completion { label, outcome } = self.requests.wait().or_else(|error| {
            self.note::<()>(Err(error));
            self.requests.wait()
        })?;
        if self.note(outcome) == Some(Some(TAG_FAILED)) {
            self.note::<()>(Err(Error::elsewhere()));
        }
        Ok(label)
    }

    fn finish(&mut self, message: &Message, mut slot: Option<Slot>) {
        match message.direction {
            Direction::Send => self.store.forget(message),
            Direction::Receive => {
                self.health = self.health.and_then(|()| self.store.absorb(message, &mut slot))
            }
        }
        if let Some(slot) = slot {
            self.store.pool.release(slot);
        }
    }
}
