//! The private communicator that our messages travel on.
//!
//! Context ids are scarce (2,048 in MPICH 4.0) and belong to the program, so a process keeps only a
//! few private communicators. Beyond those, a call goes native, or if it is forced, makes one and
//! frees it again.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use once_cell::sync::OnceCell;

use super::Job;
use crate::mpi::{Comm, OwnedComm, Result};

const MOST_KEPT: usize = 64;

static KEPT: AtomicUsize = AtomicUsize::new(0);

/// One communicator's private twin. MPI allows it only one collective at a time.
#[derive(Default)]
pub struct Channel {
    /// Set by the first call that needs it; to `None` if some rank had none to spare.
    kept: OnceCell<Option<OwnedComm>>,
    is_in_doubt: AtomicBool,
}

/// A private communicator, for the length of one call.
pub enum Lease {
    Kept(Comm),
    Temporary(OwnedComm),
}

impl Lease {
    pub fn get(&self) -> Comm {
        match self {
            Self::Kept(comm) => *comm,
            Self::Temporary(comm) => comm.get(),
        }
    }
}

impl Channel {
    /// The private twin of `comm`, or `None` on all ranks alike. Collective.
    pub fn open(&self, comm: Comm, is_forced: bool) -> Result<Option<Lease>> {
        let is_first = match self.kept.get() {
            Some(Some(kept)) => return Ok(Some(Lease::Kept(kept.get()))),
            Some(None) if !is_forced => return Ok(None),
            known => known.is_none(),
        };
        // The ranks choose a context id together, so if there is none, all of them fail.
        let Ok(made) = comm.private_copy() else {
            _ = self.kept.set(None);
            return Ok(None);
        };
        // Not asked on `comm`: Intel MPI would set aside shared memory for as long as that lives.
        if is_first && made.get().any([KEPT.load(Relaxed) >= MOST_KEPT])? == [false] {
            KEPT.fetch_add(1, Relaxed);
            let kept = Lease::Kept(made.get());
            _ = self.kept.set(Some(made));
            return Ok(Some(kept));
        }
        _ = self.kept.set(None);
        Ok(is_forced.then_some(Lease::Temporary(made)))
    }

    /// Notes whether messages may be about, which a later call would take for its own. Gives the
    /// previous state.
    pub fn set_in_doubt(&self, is_in_doubt: bool) -> bool {
        self.is_in_doubt.swap(is_in_doubt, Relaxed)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if let Some(Some(kept)) = self.kept.take() {
            KEPT.fetch_sub(1, Relaxed);
            if Job::has_ended() {
                // The MPI is taking itself apart, and frees what is left.
                std::mem::forget(kept);
            }
        }
    }
}
