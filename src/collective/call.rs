//! The seven collectives, described as one: shares of a vector, each with an owner.

use std::ffi::c_int;

use crate::config::Collective;
use crate::mpi::{Address, Comm, Datatype, Op};
use crate::select::{Problem, Reason};

/// An array argument with a number for each rank.
#[derive(Clone, Copy, Debug)]
pub enum Numbers {
    /// Of `int`.
    Ints(*const c_int),
    /// Of `MPI_Count` or `MPI_Aint`.
    Large(*const i64),
}

impl Numbers {
    fn is_null(self) -> bool {
        match self {
            Self::Ints(array) => array.is_null(),
            Self::Large(array) => array.is_null(),
        }
    }

    /// # Safety
    /// The array has an entry for `rank`.
    #[inline]
    unsafe fn get(self, rank: usize) -> i64 {
        // SAFETY: by the contract.
        unsafe {
            match self {
                Self::Ints(array) => array.add(rank).read().into(),
                Self::Large(array) => array.add(rank).read(),
            }
        }
    }
}

/// Who owns how many elements.
#[derive(Clone, Copy, Debug)]
pub enum Counts {
    /// A root owns them all.
    Rooted {
        /// The root's rank.
        root: c_int,
        /// Its elements.
        count: i64,
    },
    /// So many in all, which we share out evenly.
    Total(i64),
    /// Each rank owns so many.
    Each(i64),
    /// Each rank has its own count, and its own displacement unless the shares are back to back.
    Listed(Numbers, Option<Numbers>),
}

/// The elements that one rank owns.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub owner: usize,
    pub count: usize,
    /// Where they start in the whole vector's buffer, in elements.
    pub first: isize,
}

/// The arguments of a collective, as the program passed them. They stay valid as long as this does.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub(super) collective: Collective,
    pub(super) comm: Comm,
    /// The send buffer. Only an all-gather gives it a count and type of its own.
    pub(super) send: Option<(Address, Option<(i64, Datatype)>)>,
    pub(super) receive: Address,
    pub(super) counts: Counts,
    pub(super) datatype: Datatype,
    pub(super) op: Option<Op>,
}

impl Call {
    /// `MPI_Bcast`, with no `send`, or an all-gather.
    ///
    /// # Safety
    /// The arguments are as MPI demands, or wrong in a way that it reports.
    #[inline]
    pub unsafe fn gathering(
        collective: Collective,
        send: Option<(Address, i64, Datatype)>,
        (receive, counts, datatype): (Address, Counts, Datatype),
        comm: Comm,
    ) -> Self {
        let send = send.map(|(address, count, datatype)| (address, Some((count, datatype))));
        Self { collective, comm, send, receive, counts, datatype, op: None }
    }

    /// One of the four reductions.
    ///
    /// # Safety
    /// The arguments are as MPI demands, or wrong in a way that it reports.
    #[inline]
    pub unsafe fn reducing(
        collective: Collective,
        send: Address,
        (receive, counts, datatype): (Address, Counts, Datatype),
        op: Op,
        comm: Comm,
    ) -> Self {
        Self { collective, comm, send: Some((send, None)), receive, counts, datatype, op: Some(op) }
    }

    /// The bytes of the whole vector, with as few questions to the MPI as possible; `None` if the
    /// call is plainly none for us.
    #[inline(always)]
    pub(super) fn bytes(&self) -> Option<usize> {
        let elements = match self.counts {
            Counts::Rooted { count, .. } | Counts::Total(count) => count,
            _ if !self.comm.is_valid() => return None,
            Counts::Each(count) => count.saturating_mul(self.comm.size().ok()?.try_into().ok()?),
            // On an intercommunicator the array may be shorter than the local group.
            Counts::Listed(counts, _) if counts.is_null() || self.comm.is_inter().ok()? => {
                return None;
            }
            Counts::Listed(counts, _) => {
                // SAFETY: there is a count for each rank.
                (0..self.comm.size().ok()?)
                    .fold(0i64, |sum, rank| sum.saturating_add(unsafe { counts.get(rank) }))
            }
        };
        self.datatype.size()?.checked_mul(elements.try_into().ok()?)
    }

    /// Checks what all ranks pass alike, and sums it up for choosing an algorithm.
    pub(super) fn problem(&self) -> Result<Problem, Reason> {
        if !self.comm.is_valid() {
            return Err(Reason::Invalid);
        }
        if self.comm.is_inter().map_err(|_| Reason::Invalid)? {
            return Err(Reason::Intercommunicator);
        }
        let measure = || {
            let (bytes, size, p) = (self.bytes()?, self.datatype.size()?, self.comm.size().ok()?);
            let largest: usize = match self.counts {
                Counts::Rooted { root, count } if usize::try_from(root).ok()? < p => {
                    count.try_into().ok()?
                }
                Counts::Rooted { .. } => return None,
                Counts::Total(count) => usize::try_from(count).ok()?.div_ceil(p),
                Counts::Each(count) => count.try_into().ok()?,
                Counts::Listed(_, Some(displacements)) if displacements.is_null() => return None,
                Counts::Listed(counts, _) => (0..p).try_fold(0, |largest: usize, rank| {
                    // SAFETY: there is a count for each rank, and `bytes` has refused a null array.
                    Some(largest.max(unsafe { counts.get(rank) }.try_into().ok()?))
                })?,
            };
            let unit = if self.op.is_some() { size.max(1) } else { 1 };
            Some(Problem {
                collective: self.collective,
                bytes,
                largest: largest.checked_mul(size)?,
                unit,
            })
        };
        measure().ok_or(Reason::Invalid)
    }

    /// The shares that have elements, by rank. Only for a call that `problem` has passed.
    #[expect(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "checked by `problem`"
    )]
    pub(super) fn shares(&self, p: usize) -> Vec<Share> {
        let owners = match self.counts {
            Counts::Rooted { root, .. } => root as usize..root as usize + 1,
            _ => 0..p,
        };
        let mut next = 0;
        let share = |owner: usize| {
            let (count, displacement) = match self.counts {
                Counts::Rooted { count, .. } | Counts::Each(count) => (count as usize, None),
                Counts::Total(total) => {
                    (total as usize / p + usize::from(owner < total as usize % p), None)
                }
                // SAFETY: both arrays have an entry for each rank.
                Counts::Listed(counts, displacements) => unsafe {
                    (
                        counts.get(owner) as usize,
                        displacements.map(|array| array.get(owner) as isize),
                    )
                },
            };
            let first = displacement.unwrap_or(next);
            next = next.wrapping_add_unsigned(count);
            Share { owner, count, first }
        };
        owners.map(share).filter(|share| share.count > 0).collect()
    }
}
