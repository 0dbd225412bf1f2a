//! Chooses the algorithm and the blocks, from values that are equal on all ranks.
#![forbid(unsafe_code)]

mod model;
mod reason;
#[cfg(test)]
mod tests;

pub use reason::Reason;

use crate::config::{
    Algorithm, Collective, Cut, MOST_BLOCKS, Pattern, Settings, Situation, Tuning,
};
use crate::mpi::Family;

/// A call, as far as all its ranks see it alike.
#[derive(Clone, Copy, Debug)]
pub struct Problem {
    pub collective: Collective,
    /// m, the bytes of the whole vector.
    pub bytes: usize,
    /// The bytes of the largest share.
    pub largest: usize,
    /// The bytes that cannot be cut apart: an element for reductions, otherwise one.
    pub unit: usize,
}

/// How a communicator's ranks are spread over nodes.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// p.
    pub ranks: usize,
    /// The number of nodes.
    pub nodes: usize,
    /// The ranks on the fullest node.
    pub ranks_per_node: usize,
}

/// How we run a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Flat or hierarchical.
    pub algorithm: Algorithm,
    /// The bytes in a block: a whole number of units.
    pub block_size: usize,
    /// Whether that is more than the settings asked for, to keep to the most blocks allowed.
    pub is_clamped: bool,
    /// The most bytes that small blocks are packed into.
    pub bundle_size: usize,
    /// Sends in flight.
    pub window: usize,
}

/// The settings for `problem` on `shape`, with the tuning rule that fits.
pub fn tuning(settings: &Settings, problem: &Problem, shape: &Shape) -> Tuning {
    let counts = Pattern::of(problem.bytes, problem.largest, shape.ranks);
    let Shape { nodes, ranks_per_node, .. } = *shape;
    settings.tuning(
        problem.collective,
        Some(&Situation { counts, size: problem.bytes, nodes, ranks_per_node }),
    )
}

/// Our way to run `problem`, or why the MPI should.
pub fn choose(
    family: Family,
    problem: &Problem,
    shape: &Shape,
    tuning: &Tuning,
) -> Result<Choice, Reason> {
    match tuning.algorithm {
        Algorithm::Native => Err(Reason::Setting),
        _ if problem.bytes < tuning.min_size => Err(Reason::Small),
        Algorithm::Auto => {
            let has_levels = shape.nodes > 1 && shape.ranks_per_node > 1;
            let algorithm = if has_levels { Algorithm::Hierarchical } else { Algorithm::Flat };
            let choice = cut(algorithm, problem, shape, tuning);
            model::judge(family, problem, shape, choice.block_size, choice.window).map(|()| choice)
        }
        forced => Ok(cut(forced, problem, shape, tuning)),
    }
}

fn cut(algorithm: Algorithm, problem: &Problem, shape: &Shape, tuning: &Tuning) -> Choice {
    const LARGEST_MESSAGE: usize = 1 << 30;
    let units = problem.largest / problem.unit;
    let length = match tuning.cut {
        Cut::Size(bytes) => bytes / problem.unit,
        Cut::Count(n) => units.div_ceil(n),
        Cut::Auto => units.div_ceil(model::blocks(algorithm, problem, shape, tuning)),
    }
    .max(1);
    let least = (problem.bytes / problem.unit).div_ceil(MOST_BLOCKS);
    Choice {
        algorithm,
        block_size: length.max(least).min(LARGEST_MESSAGE / problem.unit).max(1) * problem.unit,
        is_clamped: length < least && tuning.cut != Cut::Auto,
        bundle_size: tuning.max_block_size,
        window: tuning.window,
    }
}
