//! The calls that `bench` and `tune` time: `MPI_INT`s, summed or moved, with known results.

use std::ffi::{c_int, c_void};
use std::fmt;

use anyhow::{Context, Result};
use circulant_mpi::internal::{
    Address, Call, Choice, Collective, Counts, Datatype, Numbers, Op, Pattern, Reason, Shape,
    Tuning, decide, format_size, parse_size, run_as,
};

use crate::job::Job;

/// Which calls to measure.
#[derive(clap::Args)]
pub struct Selection {
    /// The collectives, between commas [default: all seven]
    #[arg(long, short, value_delimiter = ',', value_name = "NAME")]
    collectives: Vec<Collective>,
    /// The counts of Allgatherv and Reduce_scatter: regular (m/p each), irregular ((i mod 3)·m/p),
    /// or degenerate (all on one rank) [default: all three]
    #[arg(long, value_delimiter = ',', value_name = "PATTERN")]
    counts: Vec<Pattern>,
    /// The bytes m of the whole vector: sizes between commas, or A..B for every fourfold
    #[arg(long, short, value_name = "SIZES", default_value = "64K..16M", value_parser = sizes)]
    pub sizes: Sizes,
}

#[derive(Clone)]
pub struct Sizes(pub Vec<usize>);

fn sizes(text: &str) -> Result<Sizes, String> {
    let size = |text: &str| {
        let limits = size_of::<c_int>()..=1 << 30;
        parse_size(text)
            .filter(|size| limits.contains(size))
            .ok_or(format!("{text:?} is not a size from 4 to 1G"))
    };
    let mut all = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once("..").unwrap_or((item, item));
        let (first, last) = (size(first)?, size(last)?);
        if first > last {
            return Err(format!("{item:?} is an empty range"));
        }
        all.extend(
            std::iter::successors(Some(first), |size| Some(size * 4))
                .take_while(|&size| size < last),
        );
        all.push(last);
    }
    all.sort_unstable();
    all.dedup();
    Ok(Sizes(all))
}

impl Selection {
    pub fn cases(&self) -> Vec<Case> {
        let collectives =
            if self.collectives.is_empty() { &Collective::ALL[..] } else { &self.collectives };
        let patterns = if self.counts.is_empty() { &Pattern::ALL[..] } else { &self.counts };
        let cases = |&collective: &Collective| match collective.has_counts() {
            true => {
                patterns.iter().map(|&counts| Case { collective, counts: Some(counts) }).collect()
            }
            false => vec![Case { collective, counts: None }],
        };
        collectives.iter().flat_map(cases).collect()
    }
}

/// A collective, with a pattern if it takes counts.
#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub collective: Collective,
    pub counts: Option<Pattern>,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.collective.function())?;
        self.counts.map_or(Ok(()), |counts| write!(f, ", {}", counts.name()))
    }
}

/// Who runs a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// The MPI, called directly.
    Native,
    /// The library's exported function, as an unmodified program would call it.
    Preloaded,
    /// The library, with these settings.
    As(Tuning),
}

/// One rank's buffers for a case at one size. The root is rank 0.
pub struct Workload<'a> {
    job: &'a Job,
    pub case: Case,
    counts: Vec<c_int>,
    displacements: Vec<c_int>,
    total: usize,
    send: Vec<c_int>,
    receive: Vec<c_int>,
}

/// What `rank` contributes at `index` of the whole vector. Small enough to sum on any job.
fn value(rank: usize, index: usize) -> c_int {
    c_int::try_from(1 + rank * 37 % 101 + index % 1009).unwrap_or_default()
}

impl<'a> Workload<'a> {
    /// About `size` bytes in all, but no fewer than an element for each share.
    pub fn new(job: &'a Job, case: Case, size: usize) -> Result<Self> {
        let (p, elements) = (job.ranks, size / size_of::<c_int>());
        let is_whole = case.collective.is_rooted() || case.collective == Collective::Allreduce;
        let count = |rank: usize| match case.counts {
            Some(Pattern::Irregular) if p > 1 => rank % 3 * (elements / p).max(1),
            Some(Pattern::Degenerate) => usize::from(rank == 0) * elements,
            _ if is_whole => usize::from(rank == 0) * elements,
            _ => (elements / p).max(1),
        };
        let total: usize = (0..p).map(count).sum();
        let counts =
            (0..p).map(|rank| count(rank).try_into()).collect::<Result<Vec<c_int>, _>>()?;
        let displacements: Vec<c_int> = counts
            .iter()
            .scan(0, |next, count| Some(std::mem::replace(next, *next + count)))
            .collect();
        let mut workload =
            Self { job, case, counts, displacements, total, send: Vec::new(), receive: Vec::new() };
        let sent = match case.collective {
            Collective::Bcast => 0..0,
            reduction if reduction.is_reduction() => 0..total,
            _ => workload.share(job.rank),
        };
        workload.send = sent.map(|index| value(job.rank, index)).collect();
        workload.receive = vec![0; workload.received().len().max(1)];
        Ok(workload)
    }

    fn share(&self, rank: usize) -> std::ops::Range<usize> {
        let first = self.displacements[rank].unsigned_abs() as usize;
        first..first + self.counts[rank].unsigned_abs() as usize
    }

    /// The part of the whole vector that this rank ends up with.
    fn received(&self) -> std::ops::Range<usize> {
        match self.case.collective {
            Collective::Reduce | Collective::ReduceScatter | Collective::ReduceScatterBlock => {
                self.share(self.job.rank)
            }
            _ => 0..self.total,
        }
    }

    /// The bytes of the whole vector.
    pub fn bytes(&self) -> usize {
        self.total * size_of::<c_int>()
    }

    /// The pattern that the library sees in the counts, which on few ranks is not the one meant.
    pub fn pattern(&self) -> Pattern {
        let largest = (0..self.job.ranks).map(|rank| self.share(rank).len()).max().unwrap_or(0);
        Pattern::of(self.total, largest, self.job.ranks)
    }

    /// Times one call on a wiped result buffer, and says whether all ranks' results are right.
    pub fn checked(&mut self, way: Way) -> Result<(f64, bool)> {
        let is_source = self.case.collective == Collective::Bcast && self.job.rank == 0;
        (0..)
            .zip(&mut self.receive)
            .for_each(|(index, slot)| *slot = if is_source { value(0, index) } else { -1 });
        let seconds = self.time(way, 1)?;
        let p = self.job.ranks;
        let is_right = if self.case.collective.is_reduction() {
            let (by_rank, ranks): (c_int, c_int) =
                ((0..p).map(|rank| value(rank, 0) - 1).sum(), p.try_into()?);
            self.received()
                .zip(&self.receive)
                .all(|(index, &got)| got == by_rank + ranks * value(0, index))
        } else {
            (0..p)
                .all(|rank| self.share(rank).all(|index| self.receive[index] == value(rank, index)))
        };
        Ok((seconds, !self.job.any(!is_right)?))
    }

    /// The seconds a call, of `calls` in a row. Errors are fatal on `MPI_COMM_WORLD`.
    pub fn time(&mut self, way: Way, calls: u32) -> Result<f64> {
        let (job, call) = (self.job, self.describe());
        let seconds = job.time(|| {
            for _ in 0..calls {
                match way {
                    Way::As(tuning) => run_as(&call, tuning, || self.call(Way::Native)),
                    _ => self.call(way),
                };
            }
        });
        Ok(seconds?.1 / f64::from(calls))
    }

    /// What `tuning`, or else the job's settings, make of the call. Collective.
    pub fn decision(
        &mut self,
        tuning: Option<Tuning>,
    ) -> Result<(Result<Choice, Reason>, Tuning, Shape)> {
        decide(&self.describe(), tuning).with_context(|| {
            format!("the library cannot take {} of {}", self.case, format_size(self.bytes()))
        })
    }

    fn buffers(&mut self) -> (*mut c_void, *mut c_void, c_int, c_int) {
        (
            self.send.as_mut_ptr().cast(),
            self.receive.as_mut_ptr().cast(),
            self.counts[self.job.rank],
            self.counts[0],
        )
    }

    fn call(&mut self, way: Way) -> c_int {
        let (send, receive, own, first) = self.buffers();
        let (counts, displacements) = (self.counts.as_ptr(), self.displacements.as_ptr());
        let (int, sum, world) = (Datatype::int().raw(), Op::sum().raw(), self.job.world.raw());
        macro_rules! either {
            ($ours:ident $native:ident ($($argument:expr),*)) => {{
                let function = if way == Way::Native { mpi_sys::$native } else { mpi_sys::$ours };
                // SAFETY: `new` sized the buffers and arrays for this collective.
                unsafe { std::hint::black_box(function)($($argument,)* world) }
            }};
        }
        match self.case.collective {
            Collective::Bcast => either!(MPI_Bcast PMPI_Bcast(receive, first, int, 0)),
            Collective::Reduce => {
                either!(MPI_Reduce PMPI_Reduce(send, receive, first, int, sum, 0))
            }
            Collective::Allreduce => {
                either!(MPI_Allreduce PMPI_Allreduce(send, receive, first, int, sum))
            }
            Collective::Allgather => {
                either!(MPI_Allgather PMPI_Allgather(send, own, int, receive, own, int))
            }
            Collective::Allgatherv => {
                either!(MPI_Allgatherv PMPI_Allgatherv(send, own, int, receive, counts, displacements, int))
            }
            Collective::ReduceScatterBlock => {
                either!(MPI_Reduce_scatter_block PMPI_Reduce_scatter_block(send, receive, own, int, sum))
            }
            Collective::ReduceScatter => {
                either!(MPI_Reduce_scatter PMPI_Reduce_scatter(send, receive, counts, int, sum))
            }
        }
    }

    /// The same call, as the library's exported functions describe it.
    fn describe(&mut self) -> Call {
        let (send, receive, own, first) = self.buffers();
        let (collective, int, world) = (self.case.collective, Datatype::int(), self.job.world);
        let counts = match collective {
            Collective::Bcast | Collective::Reduce => {
                Counts::Rooted { root: 0, count: first.into() }
            }
            Collective::Allreduce => Counts::Total(first.into()),
            Collective::Allgather | Collective::ReduceScatterBlock => Counts::Each(own.into()),
            Collective::Allgatherv | Collective::ReduceScatter => {
                Counts::Listed(Numbers::Ints(self.counts.as_ptr()), None)
            }
        };
        let (send, vector) = (Address::new(send), (Address::new(receive), counts, int));
        // SAFETY: `new` sized the buffers and arrays for this collective, and they never move.
        unsafe {
            match collective {
                Collective::Bcast => Call::gathering(collective, None, vector, world),
                _ if collective.is_reduction() => {
                    Call::reducing(collective, send, vector, Op::sum(), world)
                }
                _ => Call::gathering(collective, Some((send, own.into(), int)), vector, world),
            }
        }
    }
}
