//! Reduction operations.

use mpi_sys::MPI_Op;

use super::{
    Address, Buffer, Datatype, Result, calls, check, constants, handle_from_word, int, output,
};

/// An operation that somebody else owns.
#[derive(Clone, Copy, Debug)]
pub struct Op(MPI_Op);

impl Op {
    /// # Safety
    /// `word` holds a C handle that the program passed to MPI, and `bind` has succeeded.
    #[inline]
    pub unsafe fn from_word(word: usize) -> Self {
        // SAFETY: `MPI_Op` is a handle type.
        Self(unsafe { handle_from_word(word) })
    }

    /// # Safety
    /// `index` is a Fortran handle that the program passed to MPI, and `bind` has succeeded.
    #[cfg(family = "openmpi")]
    pub unsafe fn from_fortran(index: std::ffi::c_int) -> Self {
        // SAFETY: it takes any number, and gives zero for a bad one.
        Self(unsafe { (calls().PMPI_Op_f2c)(index) })
    }

    /// `MPI_SUM`.
    pub fn sum() -> Self {
        Self(constants().sum)
    }

    /// The handle for `mpi-sys`.
    pub fn raw(self) -> MPI_Op {
        self.0
    }

    /// Whether the standard defines this operation on `datatype`, as it does any user's.
    ///
    /// Asking the MPI would raise the error on a communicator that has nothing to do with it.
    pub fn is_defined_for(self, datatype: Datatype) -> bool {
        match constants().ops.iter().find(|op| op.handle == self.0) {
            Some(op) => datatype.predefined().is_some_and(|entry| entry.group & op.groups != 0),
            #[allow(clippy::cast_sign_loss, reason = "only its bits matter")]
            None => self.0 != constants().op_null && self.0.0 as usize != 0,
        }
    }

    /// Whether the order of operands does not matter.
    pub fn commutes(self) -> Result<bool> {
        // SAFETY: the handle is live.
        Ok(output(|flag| unsafe { (calls().PMPI_Op_commutative)(self.0, flag) })? != 0)
    }

    /// Whether [`Self::combine`] works in this process. Open MPI runs it on `MPI_COMM_SELF`, and
    /// crashes if there is none because the program has only sessions.
    pub fn can_combine() -> bool {
        // SAFETY: it may be called at any time.
        cfg!(not(family = "openmpi"))
            || output(|flag| unsafe { (calls().PMPI_Initialized)(flag) })
                .is_ok_and(|flag| flag != 0)
    }

    /// Combines `from` into as many elements at `into`.
    ///
    /// # Safety
    /// Both are valid, and do not overlap.
    pub unsafe fn combine(self, from: Buffer, into: Address) -> Result<()> {
        let (count, datatype) = (int(from.count)?, from.element.datatype.raw());
        // SAFETY: by the contract.
        check(unsafe {
            (calls().PMPI_Reduce_local)(from.address.0, into.0, count, datatype, self.0)
        })
    }
}
