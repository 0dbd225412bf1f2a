//! The cost model behind `auto`, as `docs/performance.md` sets it out.
//!
//! Times are in bytes: what one link moves in that time, so β = 1. Nothing is measured at run time.
//! The model takes the network to be fast and the MPI to be good, which are the hard cases for us.

use super::{Problem, Reason, Shape};
use crate::config::{Algorithm, Collective, Pattern, Tuning};
use crate::mpi::Family;

/// α: 1.5 µs on a link of 100 Gbit/s.
const ALPHA: f64 = 18_750.0;

/// We take a call if the MPI is expected to need this many times as long.
const MARGIN: f64 = 1.1;

/// Smaller blocks cost more in overhead than they save in filling the pipeline.
const LEAST_BLOCK: usize = 8 << 10;

/// Within a node there is no eager limit to stay under, and each block costs a system call.
const BLOCK_ON_ONE_NODE: usize = 256 << 10;

fn log2(count: usize) -> f64 {
    count.next_power_of_two().ilog2().into()
}

/// The number of blocks for the largest share, by the paper's square-root rules.
pub fn blocks(algorithm: Algorithm, problem: &Problem, shape: &Shape, tuning: &Tuning) -> usize {
    if shape.nodes == 1 {
        return problem.largest.div_ceil(BLOCK_ON_ONE_NODE.max(tuning.max_block_size)).max(1);
    }
    let q = log2(if algorithm == Algorithm::Flat { shape.ranks } else { shape.nodes });
    let m = problem.bytes.max(1) as f64;
    let n = if problem.collective.is_rooted() {
        (m * q).sqrt() / tuning.f
    } else {
        // Equal shares keep all links busy from the first round on, even as one block each.
        let skew = problem.largest.saturating_sub(problem.bytes / shape.ranks) as f64 / m;
        skew * (m * q).sqrt() / tuning.g
    };
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "saturates")]
    let n = (n.round() as usize).min(problem.largest / LEAST_BLOCK);
    n.max(problem.largest.div_ceil(tuning.max_block_size)).max(1)
}

/// Whether to take `problem`, given our blocks and window.
pub fn judge(
    family: Family,
    problem: &Problem,
    shape: &Shape,
    block_size: usize,
    window: usize,
) -> Result<(), Reason> {
    if shape.nodes == 1 {
        return wins_on_one_node(family, problem, shape).then_some(()).ok_or(Reason::OneNode);
    }
    let call = Terms::of(problem, shape);
    (MARGIN * call.ours(block_size as f64, window as f64) < call.native(family))
        .then_some(())
        .ok_or(Reason::NoGain)
}

/// Where we have measured a clear gain in every release of a family: Open MPI's reduce-scatters on
/// two ranks, for which it allocates and copies whole vectors.
fn wins_on_one_node(family: Family, problem: &Problem, shape: &Shape) -> bool {
    family == Family::OpenMpi
        && matches!(problem.collective, Collective::ReduceScatter | Collective::ReduceScatterBlock)
        && shape.ranks == 2
        && problem.bytes >= 1 << 20
        && problem.unit <= BLOCK_ON_ONE_NODE
}

struct Terms {
    collective: Collective,
    pattern: Pattern,
    shape: Shape,
    m: f64,
    /// The part of the vector that belongs to other nodes.
    foreign: f64,
    /// ⌈log₂ nodes⌉.
    q: f64,
    /// An Allreduce goes there and back.
    passes: f64,
}

impl Terms {
    fn of(problem: &Problem, shape: &Shape) -> Self {
        let m = problem.bytes as f64;
        Self {
            collective: problem.collective,
            pattern: Pattern::of(problem.bytes, problem.largest, shape.ranks),
            shape: *shape,
            m,
            foreign: m - m / shape.nodes as f64,
            q: log2(shape.nodes),
            passes: if problem.collective == Collective::Allreduce { 2.0 } else { 1.0 },
        }
    }

    /// Start-ups, the bytes through the busiest link, and the filling of the pipeline: at each of q
    /// hops a block shares its link with a window of others.
    fn ours(&self, block_size: f64, window: f64) -> f64 {
        let Self { m, q, .. } = *self;
        let (volume, fill) = match self.pattern {
            Pattern::Degenerate => (m, (q * window * block_size).min(q * m)),
            Pattern::Irregular => (m, (q * window / 2.0 * block_size).min(m)),
            Pattern::Regular => (self.foreign, (q * window / 2.0 * block_size).min(m)),
        };
        self.passes * ((q + log2(self.shape.ranks_per_node)) * ALPHA + volume + fill)
    }

    /// The best of the textbook algorithms that MPIs of this kind use by default.
    fn native(&self, family: Family) -> f64 {
        let Self { collective, pattern, shape, m, foreign, q, .. } = *self;
        let is_open_mpi = family != Family::Mpich; // SimGrid has ports of its algorithms.
        // An algorithm that ignores nodes sends several ranks' messages over one link.
        let is_crowded = shape.ranks_per_node > 1
            && (is_open_mpi
                || matches!(
                    collective,
                    Collective::ReduceScatter | Collective::ReduceScatterBlock
                ));
        // Recursive halving first folds the ranks beyond a power of two into the others.
        let folds = shape.nodes > 4
            && !shape.nodes.is_power_of_two()
            && (collective == Collective::Allreduce || (is_open_mpi && collective.is_reduction()));
        let logarithmic = match pattern {
            Pattern::Degenerate if is_crowded => 2.0 * (q * ALPHA + m),
            // A binomial tree, or a scatter and an all-gather.
            Pattern::Degenerate => (q * (ALPHA + m)).min(2.0 * (q * ALPHA + foreign)),
            _ if is_crowded => q * ALPHA + 2.0 * foreign,
            Pattern::Regular if !folds => q * ALPHA + foreign,
            _ => q * ALPHA + 1.5 * foreign,
        };
        let is_even = pattern == Pattern::Regular && !is_crowded;
        let has_ring = match collective {
            // The MPICH family's is pipelined, and so as good for any counts.
            Collective::Allgather | Collective::Allgatherv => !is_open_mpi,
            Collective::ReduceScatter => is_even,
            Collective::ReduceScatterBlock => is_even && family != Family::OpenMpi,
            _ => false,
        };
        let ring = (shape.ranks - 1) as f64 * ALPHA
            + if pattern == Pattern::Regular { foreign } else { m };
        self.passes * if has_ring { logarithmic.min(ring) } else { logarithmic }
    }
}
