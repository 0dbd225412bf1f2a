//! Real MPI jobs with the library preloaded, on the MPI that `MPICC` named at build time.
//!
//! Tests marked `ignore` need more software or time; `scripts/test --all` runs them.

mod bindings;
mod cases;
mod collectives;
mod compare;
mod failures;
mod job;
mod outsiders;
mod programs;
mod settings;
mod tool;
mod tuning;
