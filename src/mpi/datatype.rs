//! Datatypes, and where their data lies.

use std::ops::Range;

use mpi_sys::MPI_Datatype;

use super::shim::{self, PredefinedType};
use super::{Error, Result, calls, check, constants, handle_from_word, natural, output, typemap};

/// A datatype that somebody else owns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Datatype(pub(super) MPI_Datatype);

impl Datatype {
    /// # Safety
    /// `word` holds a C handle that the program passed to MPI, and `bind` has succeeded.
    #[inline]
    pub unsafe fn from_word(word: usize) -> Self {
        // SAFETY: `MPI_Datatype` is a handle type.
        Self(unsafe { handle_from_word(word) })
    }

    /// # Safety
    /// `index` is a Fortran handle that the program passed to MPI, and `bind` has succeeded.
    #[cfg(family = "openmpi")]
    pub unsafe fn from_fortran(index: std::ffi::c_int) -> Self {
        // SAFETY: it takes any number, and gives zero for a bad one.
        Self(unsafe { (calls().PMPI_Type_f2c)(index) })
    }

    /// `MPI_INT`.
    pub fn int() -> Self {
        Self(constants().int)
    }

    /// The handle for `mpi-sys`.
    pub fn raw(self) -> MPI_Datatype {
        self.0
    }

    /// The bytes of data in one element, or `None` if this is no datatype.
    #[inline]
    pub fn size(self) -> Option<usize> {
        let common = constants().common.iter().find(|common| common.handle == self.0);
        common.map(|common| common.size).or_else(|| self.ask_size())
    }

    fn ask_size(self) -> Option<usize> {
        #[allow(clippy::cast_sign_loss, reason = "only its bits matter")]
        if self.0 == constants().type_null || self.0.0 as usize == 0 {
            return None;
        }
        // SAFETY: the handle is live.
        output(|size| unsafe { (calls().PMPI_Type_size_x)(self.0, size) }).and_then(natural).ok()
    }

    /// The layout of one element.
    pub fn element(self) -> Result<Element> {
        let (mut bound, mut extent, mut start, mut span) = (0, 0, 0, 0);
        // SAFETY: the handle is live.
        unsafe {
            check((calls().PMPI_Type_get_extent)(self.0, &raw mut bound, &raw mut extent))?;
            check((calls().PMPI_Type_get_true_extent)(self.0, &raw mut start, &raw mut span))?;
        }
        #[allow(clippy::useless_conversion, reason = "`MPI_Aint` is `i64` in some MPIs")]
        let offset = |value| isize::try_from(value).map_err(|_| Error::internal());
        let size = self.size().ok_or_else(Error::internal)?;
        // An empty type has no data whose bounds could mean anything.
        let (start, span) = if size == 0 { (0, 0) } else { (offset(start)?, natural(span)?) };
        let solid = size == span && (size == 0 || typemap::is_in_memory_order(self)?);
        Ok(Element { datatype: self, size, extent: offset(extent)?, start, span, solid })
    }

    pub(super) fn predefined(self) -> Option<&'static PredefinedType> {
        constants().types.iter().find(|entry| entry.handle == self.0 && entry.group != 0)
    }

    /// The kind of floating-point number that the type is made of, if of nothing else.
    pub fn real(self) -> Result<Option<Real>> {
        let Some(leaf) = typemap::only_leaf(self)? else { return Ok(None) };
        let reals = natural(leaf.predefined().map_or(0, |entry| entry.reals))?;
        Ok(leaf.size().and_then(|size| size.checked_div(reals)).map(|bytes| Real { bytes }))
    }
}

/// A datatype with its layout.
#[derive(Clone, Copy, Debug)]
pub struct Element {
    pub(super) datatype: Datatype,
    /// Bytes of data.
    pub size: usize,
    /// From one element to the next.
    pub extent: isize,
    /// From an element's address to its first byte of data: the true lower bound.
    pub start: isize,
    /// From the first byte of data to past the last: the true extent.
    pub(super) span: usize,
    /// The data has no gaps, and is in memory order.
    pub(super) solid: bool,
}

impl Element {
    const fn of_one_byte(handle: MPI_Datatype) -> Self {
        Self { datatype: Datatype(handle), size: 1, extent: 1, start: 0, span: 1, solid: true }
    }

    /// `MPI_BYTE`.
    pub fn byte() -> Self {
        Self::of_one_byte(constants().byte)
    }

    /// `MPI_PACKED`, which matches any type.
    pub fn packed() -> Self {
        Self::of_one_byte(constants().packed)
    }

    /// Whether `count` elements in memory are the same bytes as their packed stream.
    pub fn is_dense(&self, count: usize) -> bool {
        count == 0 || (self.solid && (count == 1 || self.extent == self.size.cast_signed()))
    }

    /// The bytes around its address that an array of `count` > 0 elements may occupy.
    ///
    /// This includes the padding of the outer elements, because user operations assign whole
    /// structures.
    pub fn footprint(&self, count: usize) -> Option<Range<isize>> {
        let padding = self.extent.unsigned_abs().saturating_sub(self.span);
        let last = self.extent.checked_mul(isize::try_from(count - 1).ok()?)?;
        let low = self.start.checked_add(last.min(0))?.checked_sub_unsigned(padding)?;
        let high =
            self.start.checked_add(last.max(0))?.checked_add_unsigned(self.span + padding)?;
        Some(low..high)
    }
}

/// `float`, `double` or `long double`.
#[derive(Clone, Copy, Debug)]
pub struct Real {
    bytes: usize,
}

impl Real {
    /// How far apart each pair of numbers in two packed streams is: NaN if just one is a NaN.
    pub fn differences<'a>(
        self,
        left: &'a [u8],
        right: &'a [u8],
    ) -> impl Iterator<Item = f64> + 'a {
        let apart = |a: f64, b: f64| if a == b || (a.is_nan() && b.is_nan()) { 0.0 } else { a - b };
        left.chunks_exact(self.bytes).zip(right.chunks_exact(self.bytes)).map(move |(a, b)| {
            if let (Ok(a), Ok(b)) = (a.try_into(), b.try_into()) {
                apart(f32::from_ne_bytes(a).into(), f32::from_ne_bytes(b).into()).abs()
            } else if let (Ok(a), Ok(b)) = (a.try_into(), b.try_into()) {
                apart(f64::from_ne_bytes(a), f64::from_ne_bytes(b)).abs()
            } else {
                // SAFETY: the only other kind in the shim's table is `long double`.
                unsafe { shim::circulant_long_double_difference(a.as_ptr(), b.as_ptr()) }.abs()
            }
        })
    }
}

/// A derived datatype that we hold a reference to, and free.
pub(super) struct OwnedType(pub MPI_Datatype);

impl Drop for OwnedType {
    fn drop(&mut self) {
        // SAFETY: we own the handle. If this fails it leaks, and nothing more can be done.
        unsafe { (calls().PMPI_Type_free)(&raw mut self.0) };
    }
}
