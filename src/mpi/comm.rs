//! Communicators, and the small collectives by which ranks agree.

use std::ffi::{c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;

use mpi_sys::{MPI_Comm, MPI_Group, MPI_Op};
use once_cell::sync::OnceCell;

use super::{
    Error, Result, SUCCESS, calls, check, constants, handle_from_word, int, natural, output,
};

/// A communicator that somebody else owns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comm(pub(super) MPI_Comm);

// SAFETY: a handle is only a name, which MPI lets any thread use.
unsafe impl Send for Comm {}
// SAFETY: as above.
unsafe impl Sync for Comm {}

impl Comm {
    /// # Safety
    /// `word` holds a C handle that the program passed to MPI, and `bind` has succeeded.
    #[inline]
    pub unsafe fn from_word(word: usize) -> Self {
        // SAFETY: `MPI_Comm` is a handle type.
        Self(unsafe { handle_from_word(word) })
    }

    /// # Safety
    /// `index` is a Fortran handle that the program passed to MPI, and `bind` has succeeded.
    #[cfg(family = "openmpi")]
    pub unsafe fn from_fortran(index: c_int) -> Self {
        // SAFETY: it takes any number, and gives zero for a bad one.
        Self(unsafe { (calls().PMPI_Comm_f2c)(index) })
    }

    /// `MPI_COMM_WORLD`.
    #[inline]
    pub fn world() -> Self {
        Self(constants().comm_world)
    }

    /// `MPI_COMM_SELF`.
    pub fn this_process() -> Self {
        Self(constants().comm_self)
    }

    /// The handle for `mpi-sys`.
    pub fn raw(self) -> MPI_Comm {
        self.0
    }

    /// A number that no other live communicator has.
    #[inline]
    #[allow(clippy::cast_sign_loss, reason = "only its bits matter")]
    pub fn key(self) -> usize {
        self.0.0 as usize
    }

    /// Whether it is a communicator at all, so that asking about it raises no error.
    #[inline]
    pub fn is_valid(self) -> bool {
        self.0 != constants().comm_null && self.key() != 0
    }

    /// This process's rank.
    #[inline]
    pub fn rank(self) -> Result<usize> {
        // SAFETY: the handle is live.
        natural(output(|rank| unsafe { (calls().PMPI_Comm_rank)(self.0, rank) })?)
    }

    /// The number of ranks in this process's group.
    #[inline]
    pub fn size(self) -> Result<usize> {
        static OF_WORLD: OnceCell<usize> = OnceCell::new();
        // SAFETY: the handle is live.
        let ask = || natural(output(|size| unsafe { (calls().PMPI_Comm_size)(self.0, size) })?);
        if self == Self::world() { OF_WORLD.get_or_try_init(ask).copied() } else { ask() }
    }

    /// Whether it is an intercommunicator.
    #[inline]
    pub fn is_inter(self) -> Result<bool> {
        // SAFETY: the handle is live.
        let ask = || output(|flag| unsafe { (calls().PMPI_Comm_test_inter)(self.0, flag) });
        Ok(self != Self::world() && ask()? != 0)
    }

    /// Passes `error` to the current error handler, and gives the code to return to the program.
    pub fn raise(self, error: Error) -> c_int {
        // SAFETY: the handle is live. Whatever the handler does, `error` is what we return.
        unsafe { (calls().PMPI_Comm_call_errhandler)(self.0, error.0) };
        error.0
    }

    fn group(self) -> Result<Group> {
        // SAFETY: the handle is live.
        output(|group| unsafe { (calls().PMPI_Comm_group)(self.0, group) }).map(Group)
    }

    /// Each rank's rank in `MPI_COMM_WORLD`, or `None` if some belong to another job.
    pub fn world_ranks(self) -> Result<Option<Vec<usize>>> {
        let (own, world, size) = (self.group()?, Self::world().group()?, int(self.size()?)?);
        let ranks: Vec<c_int> = (0..size).collect();
        let mut translated = ranks.clone();
        // SAFETY: the groups are live, and both arrays have `size` entries.
        unsafe {
            // Translating is quadratic in Open MPI, and most large communicators are duplicates.
            if output(|same| (calls().PMPI_Group_compare)(own.0, world.0, same))?
                != constants().ident
            {
                let translate = calls().PMPI_Group_translate_ranks;
                check(translate(own.0, size, ranks.as_ptr(), world.0, translated.as_mut_ptr()))?;
            }
        }
        Ok(translated.into_iter().map(|rank| rank.try_into().ok()).collect())
    }

    /// A communicator of the same ranks that returns its errors. Collective.
    ///
    /// Unlike `MPI_Comm_dup` this runs no attribute callbacks. Running out of context ids is no
    /// error of the program's, so its handler is set aside meanwhile.
    pub fn private_copy(self) -> Result<OwnedComm> {
        let (group, calls, quiet) = (self.group()?, calls(), constants().errors_return);
        // SAFETY: all handles are live, and the reference to the handler is freed once.
        unsafe {
            let create = || {
                let copy = OwnedComm(Self(output(|copy| {
                    (calls.PMPI_Comm_create)(self.0, group.0, copy)
                })?));
                check((calls.PMPI_Comm_set_errhandler)(copy.0.0, quiet)).map(|()| copy)
            };
            if cfg!(family = "simgrid") {
                // It cannot give back the default handler, and its PMPI calls run none.
                return create();
            }
            let mut handler = output(|handler| (calls.PMPI_Comm_get_errhandler)(self.0, handler))?;
            check((calls.PMPI_Comm_set_errhandler)(self.0, quiet))?;
            let copy = create();
            check((calls.PMPI_Comm_set_errhandler)(self.0, handler))?;
            check((calls.PMPI_Errhandler_free)(&raw mut handler))?;
            copy
        }
    }

    /// Runs `action` when the communicator is freed, from whatever language. Duplicates do not
    /// inherit it. On `MPI_COMM_SELF` it runs in `MPI_Finalize`, after all that are set later.
    pub fn on_free(self, action: impl FnOnce() + Send + 'static) -> Result<()> {
        type Action = Box<dyn FnOnce() + Send>;

        /// # Safety
        /// `keep` is writable.
        unsafe extern "C" fn copy(
            _: MPI_Comm,
            _: c_int,
            _: *mut c_void,
            _: *mut c_void,
            _: *mut c_void,
            keep: *mut c_int,
        ) -> c_int {
            // SAFETY: by the contract.
            unsafe { keep.write(0) };
            SUCCESS
        }

        /// # Safety
        /// `value` is the boxed action, and is not used again.
        unsafe extern "C" fn delete(
            _: MPI_Comm,
            _: c_int,
            value: *mut c_void,
            _: *mut c_void,
        ) -> c_int {
            // SAFETY: by the contract.
            let action = unsafe { Box::from_raw(value.cast::<Action>()) };
            // Our clean-up is no reason for the program's call to fail.
            _ = catch_unwind(AssertUnwindSafe(action));
            SUCCESS
        }

        let value = Box::into_raw(Box::new(Box::new(action) as Action));
        // SAFETY: MPI calls `delete` once with `value`. A freed key lives on while it is in use.
        unsafe {
            let mut key = output(|key| {
                (calls().PMPI_Comm_create_keyval)(Some(copy), Some(delete), key, null_mut())
            })?;
            check((calls().PMPI_Comm_set_attr)(self.0, key, value.cast()))?;
            check((calls().PMPI_Comm_free_keyval)(&raw mut key))
        }
    }

    /// Rank 0's `bytes`. Collective.
    pub fn bytes_of_rank_0(self, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let broadcast = |bytes: &mut [u8]| {
            let (count, byte) = (int(bytes.len())?, constants().byte);
            // SAFETY: the slice has `count` bytes.
            check(unsafe {
                (calls().PMPI_Bcast)(bytes.as_mut_ptr().cast(), count, byte, 0, self.0)
            })
        };
        let mut length = bytes.len().to_ne_bytes();
        broadcast(&mut length)?;
        bytes.resize(usize::from_ne_bytes(length), 0);
        broadcast(&mut bytes)?;
        Ok(bytes)
    }

    /// Every rank's `values`. Collective.
    pub fn gather<const N: usize>(self, values: [i64; N]) -> Result<Vec<[i64; N]>> {
        let (mut all, count, int64) = (vec![values; self.size()?], int(N)?, constants().int64);
        let (own, into) = (values.as_ptr().cast(), all.as_mut_ptr().cast());
        // SAFETY: `all` has `count` numbers for each rank.
        check(unsafe { (calls().PMPI_Allgather)(own, count, int64, into, count, int64, self.0) })?;
        Ok(all)
    }

    /// Replaces `values` by their sums over all ranks. Collective.
    pub fn sum(self, values: &mut [i64]) -> Result<()> {
        self.combine(values, constants().sum)
    }

    /// The largest of each of `values`, none of them negative, over all ranks. Collective.
    pub fn max<const N: usize>(self, values: [f64; N]) -> Result<[f64; N]> {
        // Such numbers are in the same order as their bits.
        let mut bits = values.map(|value| value.abs().to_bits().cast_signed());
        self.combine(&mut bits, constants().max)?;
        Ok(bits.map(|bits| f64::from_bits(bits.cast_unsigned())))
    }

    /// Whether each of `flags` is set on any rank. Collective.
    pub fn any<const N: usize>(self, flags: [bool; N]) -> Result<[bool; N]> {
        Ok(self.max(flags.map(f64::from))?.map(|flag| flag > 0.0))
    }

    fn combine(self, values: &mut [i64], op: MPI_Op) -> Result<()> {
        let (count, known) = (int(values.len())?, constants());
        let values = values.as_mut_ptr().cast();
        // SAFETY: the slice has `count` numbers.
        check(unsafe {
            (calls().PMPI_Allreduce)(known.in_place, values, count, known.int64, op, self.0)
        })
    }
}

/// A communicator that we made, and free.
pub struct OwnedComm(Comm);

impl OwnedComm {
    pub fn get(&self) -> Comm {
        self.0
    }
}

impl Drop for OwnedComm {
    fn drop(&mut self) {
        // SAFETY: we own the handle. If this fails it leaks, and nothing more can be done.
        unsafe { (calls().PMPI_Comm_free)(&raw mut self.0.0) };
    }
}

struct Group(MPI_Group);

impl Drop for Group {
    fn drop(&mut self) {
        // SAFETY: we own the handle. If this fails it leaks, and nothing more can be done.
        unsafe { (calls().PMPI_Group_free)(&raw mut self.0) };
    }
}
