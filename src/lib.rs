//! Round-optimal circulant-graph collectives for unmodified MPI programs.

#[allow(dead_code)]
mod engine;
#[allow(dead_code)]
mod plan;
pub mod schedule;
