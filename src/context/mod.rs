//! What we keep for each communicator: made on first need, evicted when it is freed.

mod agreement;
mod channel;
mod life;
mod roll_call;

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use once_cell::sync::OnceCell;

pub use agreement::{Agreement, lowest_rank};
pub use channel::Channel;
pub use life::*;

use crate::config::Situation;
use crate::mpi::{self, Cache, Comm, Handle, Object, Result};
use crate::planner::Planner;
use crate::sync::{contained, lock};

/// A communicator's context, or `None` if it spans several jobs.
type Known = Option<Arc<Context>>;

static CONTEXTS: Cache<Known> = Cache::new(Object::Comm, evict);

/// Communicators inside the program's `MPI_Comm_free`. Its delete callbacks may still call collectives,
/// and on each rank our attribute may or may not have gone by then. So the context waits here.
static DYING: Mutex<Vec<Dying>> = Mutex::new(Vec::new());

struct Dying {
    /// Another thread may already have got the handle anew.
    thread: libc::pthread_t,
    comm: Comm,
    context: Option<Known>,
}

fn this_thread() -> libc::pthread_t {
    // SAFETY: it has no arguments, and unlike Rust's own works in exit handlers too.
    unsafe { libc::pthread_self() }
}

/// Shows `visit` the entry of `comm` in [`DYING`], if this thread is freeing it.
fn if_dying<T>(comm: Comm, visit: impl FnOnce(&mut Option<Known>) -> T) -> Option<T> {
    let mut dying = lock(&DYING);
    dying
        .iter_mut()
        .rfind(|entry| (entry.comm, entry.thread) == (comm, this_thread()))
        .map(|entry| visit(&mut entry.context))
}

/// How far learning has got with one class of calls on one communicator. The same on all its ranks.
#[derive(Default)]
pub struct Progress {
    pub calls: usize,
    pub is_settled: bool,
}

/// The state of one intracommunicator.
pub struct Context {
    pub agreement: Arc<Agreement>,
    pub planner: Planner,
    pub learning: Mutex<BTreeMap<Situation, Progress>>,
    /// `None` in a program of sessions.
    world_ranks: Option<Vec<c_int>>,
    /// Set by the first call that needs it; to `None` if some rank had no tag or communicator left.
    channel: OnceCell<Option<Channel>>,
    /// Whether the program has freed the communicator. If not, the MPI cleans up its twin too.
    is_freed: AtomicBool,
}

fn evict(handle: Handle, context: Known) {
    context.iter().for_each(|context| context.is_freed.store(true, Relaxed));
    tracing::debug!(comm = handle.word(), "evicted");
}

fn forget_all() {
    CONTEXTS.clear();
    mpi::forget_types();
}

/// Runs `free`, which is the program's call to free `comm`.
pub fn while_freeing(comm: Comm, free: impl FnOnce() -> c_int) -> c_int {
    struct Entered(Comm);
    impl Drop for Entered {
        fn drop(&mut self) {
            let mut dying = lock(&DYING);
            let index = dying
                .iter()
                .rposition(|entry| (entry.comm, entry.thread) == (self.0, this_thread()));
            let entry = index.map(|index| dying.remove(index));
            drop(dying);
            // Dropping a context can call MPI.
            contained(|| {
                entry
                    .and_then(|entry| entry.context.flatten())
                    .inspect(|context| context.is_freed.store(true, Relaxed))
                    .is_some()
            });
        }
    }
    let _entered = contained(|| {
        let context = if_dying(comm, |context| context.clone())
            .unwrap_or_else(|| CONTEXTS.get(comm.0).ok().flatten());
        lock(&DYING).push(Dying { thread: this_thread(), comm, context });
        Entered(comm)
    });
    free()
}

impl Context {
    /// The context of the intracommunicator `comm`, or `None` if its ranks have no agreement in common.
    ///
    /// Making one is local if there has been an `MPI_Init`, and collective otherwise.
    pub fn of(comm: Comm) -> Result<Known> {
        static OF_WORLD: OnceCell<Known> = OnceCell::new();
        if comm == Comm::world() {
            // Its handle is never reused.
            return OF_WORLD.get_or_try_init(|| Self::make(comm)).cloned();
        }
        let dying = if_dying(comm, |context| context.clone());
        if let Some(known) = dying.clone().map_or_else(|| CONTEXTS.get(comm.0), Ok)? {
            return Ok(known);
        }
        let made = Self::make(comm)?;
        match dying {
            Some(_) => _ = if_dying(comm, |context| *context = Some(made.clone())),
            None => CONTEXTS.insert(comm.0, made.clone())?,
        }
        Ok(made)
    }

    fn make(comm: Comm) -> Result<Known> {
        let rank = comm.rank()?;
        let (agreement, world_ranks, channel) = match world() {
            Some(world) if comm == Comm::world() => (
                world.agreement.clone(),
                Some(Vec::new()),
                OnceCell::with_value(Some(Channel::direct(world.backbone.comm)?)),
            ),
            Some(world) => {
                let Some(ranks) = comm.world_ranks()? else { return Ok(None) };
                (world.agreement.clone(), Some(ranks), OnceCell::new())
            }
            None => (life::agree_alone(comm)?, None, OnceCell::new()),
        };
        let planner = match world_ranks.as_deref() {
            None | Some([]) => Planner::new(agreement.nodes.iter().copied(), rank),
            Some(ranks) => Planner::new(
                ranks.iter().map(|rank| agreement.nodes[rank.unsigned_abs() as usize]),
                rank,
            ),
        };
        let context = Self {
            agreement,
            planner,
            learning: Mutex::default(),
            world_ranks,
            channel,
            is_freed: false.into(),
        };
        tracing::debug!(comm = comm.0.word(), shape = ?context.planner.shape, bytes = context.bytes(), "cached");
        Ok(Some(Arc::new(context)))
    }

    /// The channel of `comm`, whose context this is; `None` on all ranks alike. Collective the first time.
    pub fn channel(&self, comm: Comm) -> Result<Option<&Channel>> {
        if self.channel.get().is_none() {
            _ = self.channel.set(match (&self.world_ranks, world()) {
                (Some(ranks), Some(world)) => Channel::tagged(comm, ranks, world.backbone)?,
                _ => Channel::twinned(comm)?,
            });
        }
        Ok(self.channel.get().and_then(Option::as_ref))
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        let ranks = self.world_ranks.as_deref().map_or(0, size_of_val);
        let channel = self.channel.get().and_then(Option::as_ref).map_or(0, Channel::heap_bytes);
        size_of::<Self>() + self.planner.heap_bytes() + ranks + channel
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let has_twin = self.world_ranks.is_none() && self.is_freed.load(Relaxed);
        if let Some(Some(channel)) = self.channel.take().filter(|_| has_twin) {
            // SAFETY: the twin is this context's alone.
            unsafe { channel.mailbox.comm.free() };
        }
    }
}
