//! What we keep for each communicator: made on first need, evicted when it is freed.

mod channel;
mod job;

use std::sync::Arc;

use dashmap::DashMap;
use once_cell::sync::Lazy;

pub use channel::{Channel, Lease};
pub use job::Job;

use crate::config::Algorithm;
use crate::mpi::{Comm, Result};
use crate::plan::{Placement, Topology};
use crate::select::Shape;

/// By handle; `None` for a communicator that spans several jobs. No guard is held during a call
/// into MPI.
static CONTEXTS: Lazy<DashMap<usize, Option<Arc<Context>>>> = Lazy::new(DashMap::new);

/// The state of one intracommunicator.
pub struct Context {
    pub job: Arc<Job>,
    pub rank: usize,
    pub shape: Shape,
    pub channel: Channel,
    placement: Arc<Placement>,
    flat: Topology,
    hierarchical: Topology,
}

/// Starts the library, just after `MPI_Init`. Collective on `MPI_COMM_WORLD`; a repeat does nothing.
pub fn start() -> Result<()> {
    match Job::world() {
        Some(_) => Ok(()),
        None => Job::start(|| evict(Comm::world())),
    }
}

fn evict(comm: Comm) {
    if CONTEXTS.remove(&comm.key()).is_some() {
        tracing::debug!(comm = comm.key(), "evicted");
    }
}

/// The memory that the library holds for `comm`, beside the MPI's own for a private communicator.
#[cfg(feature = "tool")]
pub fn cache_bytes(comm: Comm) -> usize {
    CONTEXTS
        .get(&comm.key())
        .and_then(|context| context.as_deref().map(Context::bytes))
        .unwrap_or(0)
}

impl Context {
    /// The context of `comm`, or `None` if its ranks have no agreement in common.
    ///
    /// Making one is local if the world has agreed, and collective otherwise.
    pub fn of(comm: Comm) -> Result<Option<Arc<Self>>> {
        if let Some(known) = CONTEXTS.get(&comm.key()) {
            return Ok(known.clone());
        }
        let context = match Job::world() {
            Some(job) => comm.world_ranks()?.map(|ranks| (job.clone(), ranks)),
            None => Some((Arc::new(Job::start_alone(comm)?), (0..comm.size()?).collect())),
        };
        let context =
            context.map(|(job, ranks)| Self::new(comm, job, &ranks)).transpose()?.map(Arc::new);
        comm.on_free(move || evict(comm))?;
        CONTEXTS.insert(comm.key(), context.clone());
        Ok(context)
    }

    /// `ranks` says which rank of `job` each rank of `comm` is.
    fn new(comm: Comm, job: Arc<Job>, ranks: &[usize]) -> Result<Self> {
        let placement = Arc::new(Placement::new(ranks.iter().map(|&rank| job.nodes[rank])));
        let shape = Shape {
            ranks: ranks.len(),
            nodes: placement.node_sizes().len(),
            ranks_per_node: placement.node_sizes().max().unwrap_or(1),
        };
        let rank = comm.rank()?;
        let (flat, hierarchical) =
            (Topology::flat(shape.ranks, rank), Topology::hierarchical(placement.clone(), rank));
        let context =
            Self { job, rank, shape, channel: Channel::default(), placement, flat, hierarchical };
        tracing::debug!(comm = comm.key(), ?shape, bytes = context.bytes(), "cached");
        Ok(context)
    }

    /// The graphs that `algorithm` runs on.
    pub fn topology(&self, algorithm: Algorithm) -> &Topology {
        if algorithm == Algorithm::Hierarchical { &self.hierarchical } else { &self.flat }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.placement.heap_bytes()
            + self.flat.heap_bytes()
            + self.hierarchical.heap_bytes()
    }
}
