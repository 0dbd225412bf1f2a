//! Round-optimal circulant-graph collectives for unmodified MPI programs.
//!
//! Built as `libcirculant_mpi.so`, this crate is preloaded into an MPI job and replaces its large
//! collectives; see `LD_PRELOAD.md`. Its Rust interface is [`schedule`], which needs no MPI when
//! the default features are off.

pub mod schedule;

// A module imports only from those listed before it.
#[cfg_attr(not(feature = "mpi"), allow(dead_code, unused_imports))]
mod plan;

#[cfg_attr(not(feature = "mpi"), allow(dead_code))]
mod engine;

#[cfg(feature = "mpi")]
mod log;

#[cfg(feature = "mpi")]
mod mpi;

#[cfg(feature = "mpi")]
mod exchange;

#[cfg(feature = "mpi")]
mod config;

#[cfg(feature = "mpi")]
mod select;

#[cfg(feature = "mpi")]
mod report;

#[cfg(feature = "mpi")]
mod context;

#[cfg(feature = "mpi")]
mod collective;

#[cfg(feature = "mpi")]
mod interpose;

/// What the `circulant` command of the same version shares with the library. Not an interface:
/// anything here may change.
#[cfg(feature = "tool")]
#[doc(hidden)]
pub mod internal {
    pub use crate::collective::tool::{decide, run_as};
    pub use crate::collective::{Call, Counts, Numbers};
    pub use crate::config::{
        Algorithm, Collective, Cut, FORMAT_VERSION, Key, Pattern, Settings, Source, Spec, TABLE,
        Tuning, format_size, parse_range, parse_size,
    };
    pub use crate::context::cache_bytes;
    pub use crate::mpi::{Address, BUILT_FOR, Comm, Datatype, Family, Op, bind, launch_rank, now};
    pub use crate::plan::{Direction, Team};
    pub use crate::select::{Choice, Reason, Shape};
}
