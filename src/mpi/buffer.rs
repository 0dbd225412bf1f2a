//! Typed memory, and copies between different layouts of the same data.

use std::ffi::{c_int, c_void};

use mpi_sys::MPI_Datatype;

use super::datatype::OwnedType;
use super::{Comm, Element, Result, calls, check, constants, int, output};

/// A buffer argument. Not always a pointer to memory: it may be `MPI_BOTTOM` or `MPI_IN_PLACE`, and
/// a type's data may lie anywhere relative to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub(super) *mut c_void);

impl Address {
    /// A buffer argument from C.
    #[inline]
    pub fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    /// A buffer argument from Fortran, where `MPI_IN_PLACE` and `MPI_BOTTOM` are common blocks.
    #[cfg(family = "openmpi")]
    pub fn from_fortran(pointer: *mut c_void) -> Self {
        use once_cell::sync::Lazy;

        static SENTINELS: Lazy<[Option<usize>; 2]> = Lazy::new(|| {
            ["mpi_fortran_in_place", "mpi_fortran_bottom"].map(|name| {
                [format!("{name}_"), format!("{name}__"), name.to_uppercase(), name.into()]
                    .into_iter()
                    .find_map(|name| super::symbols::find(&std::ffi::CString::new(name).ok()?))
                    .map(|found| found.addr().get())
            })
        });
        let sentinel = SENTINELS.iter().position(|&address| address == Some(pointer.addr()));
        Self(sentinel.map_or(pointer, |which| [constants().in_place, constants().bottom][which]))
    }

    /// Whether it is `MPI_IN_PLACE`.
    pub fn is_in_place(self) -> bool {
        self.0 == constants().in_place
    }

    /// The address `bytes` further on.
    #[must_use]
    pub fn offset(self, bytes: isize) -> Self {
        Self(self.0.wrapping_byte_offset(bytes))
    }
}

/// An array of typed elements.
#[derive(Clone, Copy, Debug)]
pub struct Buffer<'a> {
    pub address: Address,
    pub count: usize,
    pub element: &'a Element,
}

impl Buffer<'_> {
    /// `count` elements from element `first` on, which may lie outside this array.
    #[must_use]
    pub fn part(self, first: isize, count: usize) -> Self {
        Self {
            address: self.address.offset(first.wrapping_mul(self.element.extent)),
            count,
            ..self
        }
    }

    /// The same number and type of elements at `address`.
    #[must_use]
    pub fn at(self, address: Address) -> Self {
        Self { address, ..self }
    }

    /// The bytes of data.
    pub fn bytes(self) -> usize {
        self.count * self.element.size
    }

    /// Where the packed stream lies, if the array is its own packed stream.
    pub fn dense(self) -> Option<Address> {
        self.element.is_dense(self.count).then(|| self.address.offset(self.element.start))
    }

    /// A count that fits an `int` and a type to go with it, with the type's owner if we made it.
    fn describe(self) -> Result<(c_int, MPI_Datatype, Option<OwnedType>)> {
        const CHUNK: usize = 1 << 30;
        let element = self.element.datatype.0;
        if let Ok(count) = self.count.try_into() {
            return Ok((count, element, None));
        }
        let lengths = [int(self.count / CHUNK)?, int(self.count % CHUNK)?];
        let offsets = [0, ((self.count / CHUNK * CHUNK).cast_signed() * self.element.extent) as _];
        let (calls, chunk_length) = (calls(), int(CHUNK)?);
        // SAFETY: the handles are live, and each array has two entries.
        unsafe {
            let chunk = OwnedType(output(|made| {
                (calls.PMPI_Type_contiguous)(chunk_length, element, made)
            })?);
            let parts = [chunk.0, element];
            let mut whole = OwnedType(output(|made| {
                (calls.PMPI_Type_create_struct)(
                    2,
                    lengths.as_ptr(),
                    offsets.as_ptr(),
                    parts.as_ptr(),
                    made,
                )
            })?);
            check((calls.PMPI_Type_commit)(&raw mut whole.0))?;
            Ok((1, whole.0, Some(whole)))
        }
    }
}

impl Comm {
    /// Whether the MPI's own checks pass `buffer`: the type is committed, the address is not null.
    /// For a communicator that returns its errors. Moves no data.
    pub fn accepts(self, buffer: Buffer) -> bool {
        let (count, datatype) = (c_int::from(buffer.count > 0), buffer.element.datatype.0);
        // SAFETY: a send to `MPI_PROC_NULL` reads nothing.
        check(unsafe {
            (calls().PMPI_Send)(buffer.address.0, count, datatype, constants().proc_null, 0, self.0)
        })
        .is_ok()
    }

    /// Copies the data of `from` to the start of `to`. For a private communicator.
    ///
    /// Unless both are dense this is a message to ourselves, which unlike `MPI_Pack` takes any
    /// size, `MPI_BOTTOM`, and a type on both sides.
    ///
    /// # Safety
    /// Both are valid, and `to` is large enough. They overlap only if both are dense, or the same.
    pub unsafe fn copy(self, from: Buffer, to: Buffer) -> Result<()> {
        if from.bytes() == 0
            || (from.address, from.element.datatype) == (to.address, to.element.datatype)
        {
            return Ok(());
        }
        if let (Some(source), Some(target)) = (from.dense(), to.dense()) {
            // SAFETY: by the contract.
            unsafe { std::ptr::copy(source.0.cast::<u8>(), target.0.cast(), from.bytes()) };
            return Ok(());
        }
        let (me, sent, received) = (int(self.rank()?)?, from.describe()?, to.describe()?);
        // SAFETY: by the contract. No other message on this communicator comes from ourselves.
        output(|status| unsafe {
            let exchange = calls().PMPI_Sendrecv;
            exchange(
                from.address.0,
                sent.0,
                sent.1,
                me,
                0,
                to.address.0,
                received.0,
                received.1,
                me,
                0,
                self.0,
                status,
            )
        })
        .map(drop)
    }
}
