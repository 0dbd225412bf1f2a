//! The MPI job that `bench` and `tune` run as, and its clock.

use std::ptr::null_mut;

use anyhow::{Result, anyhow, ensure};
use circulant_mpi::internal::{BUILT_FOR, Comm, bind, now};
use indicatif::{ProgressBar, ProgressStyle};

/// `MPI_COMM_WORLD`, between `MPI_Init` and `MPI_Finalize`.
pub struct Job {
    pub world: Comm,
    pub rank: usize,
    pub ranks: usize,
}

/// Words for an error code of the library's wrappers.
fn failed(error: impl std::fmt::Debug) -> anyhow::Error {
    anyhow!("an MPI call failed: {error:?}")
}

impl Job {
    /// Runs `work` as an MPI job. After an error the job is left to the launcher to end, since
    /// the other ranks may be anywhere.
    pub fn run<T>(work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        // The library is linked into this program, so this is its `MPI_Init`, as under the preload.
        // SAFETY: it takes null pointers.
        ensure!(unsafe { mpi_sys::MPI_Init(null_mut(), null_mut()) } == 0, "MPI_Init failed");
        ensure!(bind(), "this is not the MPI that circulant was built for, {BUILT_FOR}");
        let world = Comm::world();
        let result = work(&Self {
            world,
            rank: world.rank().map_err(failed)?,
            ranks: world.size().map_err(failed)?,
        })?;
        // SAFETY: nothing uses MPI afterwards.
        unsafe { mpi_sys::MPI_Finalize() };
        Ok(result)
    }

    /// The largest `value` of any rank. Collective.
    pub fn max(&self, value: f64) -> Result<f64> {
        Ok(self.world.max([value]).map_err(failed)?[0])
    }

    /// Whether `flag` is set on any rank. Collective.
    pub fn any(&self, flag: bool) -> Result<bool> {
        Ok(self.max(flag.into())? > 0.0)
    }

    /// Seconds since `start`, the same on all ranks. Collective.
    pub fn since(&self, start: f64) -> Result<f64> {
        self.max(now() - start)
    }

    /// What `work` gives, and the seconds that it takes its slowest rank after a barrier. Collective.
    pub fn time<T>(&self, work: impl FnOnce() -> T) -> Result<(T, f64)> {
        // SAFETY: the communicator is live.
        unsafe { mpi_sys::PMPI_Barrier(self.world.raw()) };
        let start = now();
        Ok((work(), self.since(start)?))
    }

    /// A progress bar of `steps`, which only rank 0 shows, and only on a terminal.
    pub fn progress(&self, steps: usize) -> ProgressBar {
        let bar =
            if self.rank == 0 { ProgressBar::new(steps as u64) } else { ProgressBar::hidden() };
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {msg}");
        bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
    }
}

/// The middle one of `samples`, of which there is at least one.
pub fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    f64::midpoint(samples[(samples.len() - 1) / 2], samples[samples.len() / 2])
}
