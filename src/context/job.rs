//! What all ranks agree on once: the settings, who is on which node, and whether GPUs are about.
//!
//! Normally this happens on `MPI_COMM_WORLD`, at the end of `MPI_Init`. Where we do not see that
//! call (MPI sessions, or a tool that keeps it from us), each communicator agrees for itself in its
//! first collective.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use once_cell::sync::OnceCell;

use crate::config::{Collective, Key, Settings, Variables};
use crate::log;
use crate::mpi::{self, Comm, Error, Op, Result};
use crate::report::{Destination, Totals};

/// The outcome of an agreement, the same on all of its ranks.
pub struct Job {
    pub settings: Settings,
    /// For each collective, the bytes below which it goes native.
    pub floors: [usize; Collective::ALL.len()],
    /// Some rank's MPI takes GPU buffers, and the user has not ruled them out.
    pub device_memory: bool,
    /// Whether every rank's MPI can combine two buffers for us.
    pub can_combine: bool,
    /// Whether even a small call must be counted or logged.
    pub is_observed: bool,
    report: Option<Destination>,
    /// For each rank, a number that stands for its node.
    pub(super) nodes: Vec<i64>,
}

static WORLD: OnceCell<Arc<Job>> = OnceCell::new();
static HAS_ENDED: AtomicBool = AtomicBool::new(false);

impl Job {
    /// The agreement on `MPI_COMM_WORLD`, if there is one.
    #[inline]
    pub fn world() -> Option<&'static Arc<Self>> {
        WORLD.get()
    }

    /// Whether `MPI_Finalize` is past the point up to which communicators may be made and freed.
    pub fn has_ended() -> bool {
        HAS_ENDED.load(Relaxed)
    }

    /// Agrees on `MPI_COMM_WORLD`, and arranges for the report and `clean_up` in `MPI_Finalize`.
    pub(super) fn start(clean_up: fn()) -> Result<()> {
        let world = Comm::world();
        let job = Self::agree(world, world.rank()?, true)?;
        let report = job.report.clone();
        _ = WORLD.set(Arc::new(job));
        // Being the first attribute, this goes last: after the program's own, which may communicate.
        Comm::this_process().on_free(move || {
            if let Some(report) = report
                && let Ok(totals) = Totals::of_job(world)
                && world.rank() == Ok(0)
            {
                report.write(&totals);
            }
            clean_up();
            HAS_ENDED.store(true, Relaxed);
        })
    }

    /// Agrees on `comm` alone. With no common end to the job, its rank 0 reports as it exits.
    pub(super) fn start_alone(comm: Comm) -> Result<Self> {
        static REPORT: OnceCell<Option<Destination>> = OnceCell::new();
        extern "C" fn report() {
            if let Some(Some(report)) = REPORT.get().filter(|_| WORLD.get().is_none()) {
                _ = std::panic::catch_unwind(|| report.write(&Totals::of_this_process()));
            }
        }
        let rank = mpi::launch_rank();
        let job = Self::agree(comm, rank, REPORT.get().is_none())?;
        if REPORT.set(job.report.clone()).is_ok() && rank == 0 {
            // SAFETY: `report` does not unwind, and calls no MPI function.
            unsafe { libc::atexit(report) };
        }
        Ok(job)
    }

    /// Collective. `rank` is this process's in the whole job; only its first agreement warns.
    fn agree(comm: Comm, rank: usize, may_warn: bool) -> Result<Self> {
        let variables = Variables::from_environment();
        let mut problems = Vec::new();
        let own = variables.parse(&mut problems);
        let rules =
            if comm.rank()? == 0 { own.read_tuning_file(&mut problems) } else { String::new() };

        let message = serde_json::to_vec(&(variables.0, rules)).map_err(|_| Error::internal())?;
        let (variables, rules): (BTreeMap<String, String>, String) =
            serde_json::from_slice(&comm.bytes_of_rank_0(message)?)
                .map_err(|_| Error::internal())?;
        let mut settings = Variables(variables).parse(&mut Vec::new());
        settings.add_rules(&rules, &mut problems);

        let node = match settings.text(Key::NodeMap) {
            Some(names) => names.split(',').cycle().nth(rank).unwrap_or_default().into(),
            None => mpi::processor_name()?,
        };
        // Two names with one hash would cost speed, and nothing else.
        let node = BuildHasherDefault::<DefaultHasher>::new().hash_one(node).cast_signed();
        let differences = own.differences(&settings);
        let [differs, device, no_op] =
            [!differences.is_empty(), mpi::accepts_device_memory(), !Op::can_combine()]
                .map(i64::from);
        let ranks = comm.gather([node, differs, device, no_op])?;

        if may_warn && rank == 0 {
            problems.iter().for_each(log::warn);
        }
        if may_warn && ranks.iter().position(|&[_, differs, ..]| differs != 0) == Some(comm.rank()?)
        {
            log::warn(format_args!(
                "rank {rank} and rank 0 differ in {}; rank 0's settings hold for all. Does the \
                 launcher forward the variables?",
                differences.join(", ")
            ));
        }
        if let Some(filter) = settings.text(Key::Log).and_then(|filter| filter.parse().ok()) {
            log::start(filter, rank);
        }
        let report = Destination::of(&settings);
        let job = Self {
            floors: Collective::ALL.map(|collective| settings.floor(collective)),
            device_memory: !settings.is_on(Key::HostBuffers)
                && ranks.iter().any(|&[_, _, device, _]| device != 0),
            can_combine: ranks.iter().all(|&[.., no_op]| no_op == 0),
            is_observed: report.is_some() || settings.is_on(Key::Log),
            nodes: ranks.iter().map(|&[node, ..]| node).collect(),
            report,
            settings,
        };
        tracing::info!(
            built_for = mpi::BUILT_FOR,
            ranks = ranks.len(),
            gpu = job.device_memory,
            "agreed on settings"
        );
        Ok(job)
    }
}
