//! Round-optimal circulant-graph collectives for unmodified MPI programs.

pub mod schedule;
