//! The Rust side of `shim/shim.c`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;

use mpi_sys::{MPI_Comm, MPI_Datatype, MPI_Errhandler, MPI_Op};

use super::symbols;

#[repr(C)]
pub struct PredefinedType {
    pub handle: MPI_Datatype,
    /// One bit, for its group in the standard's table of operations; none in unused entries.
    pub group: c_int,
    pub reals: c_int,
}

#[repr(C)]
pub struct SizedType {
    pub handle: MPI_Datatype,
    pub size: usize,
}

#[repr(C)]
pub struct PredefinedOp {
    pub handle: MPI_Op,
    pub groups: c_int,
}

#[repr(C)]
pub struct Combiners {
    pub named: c_int,
    pub dup: c_int,
    pub resized: c_int,
    pub contiguous: c_int,
    pub vector: c_int,
    pub hvector: c_int,
    pub indexed: c_int,
    pub hindexed: c_int,
    pub indexed_block: c_int,
    pub hindexed_block: c_int,
    pub structure: c_int,
    pub subarray: c_int,
    pub darray: c_int,
}

#[repr(C)]
pub struct Constants {
    pub comm_world: MPI_Comm,
    pub comm_self: MPI_Comm,
    pub comm_null: MPI_Comm,
    pub type_null: MPI_Datatype,
    pub byte: MPI_Datatype,
    pub packed: MPI_Datatype,
    pub int: MPI_Datatype,
    pub int64: MPI_Datatype,
    pub op_null: MPI_Op,
    pub sum: MPI_Op,
    pub max: MPI_Op,
    pub errors_return: MPI_Errhandler,
    pub in_place: *mut c_void,
    pub bottom: *mut c_void,
    pub proc_null: c_int,
    pub any_tag: c_int,
    pub undefined: c_int,
    pub ident: c_int,
    pub err_no_mem: c_int,
    pub err_intern: c_int,
    pub err_other: c_int,
    pub combiners: Combiners,
    /// The types of most calls, so that a small one need not ask for their sizes.
    pub common: [SizedType; 6],
    pub ops: [PredefinedOp; 14],
    pub types: [PredefinedType; 64],
}

unsafe extern "C" {
    fn circulant_constants(
        out: *mut Constants,
        lookup: unsafe extern "C" fn(*const c_char) -> *mut c_void,
    );
    pub fn circulant_long_double_difference(left: *const u8, right: *const u8) -> f64;
}

/// # Safety
/// `name` is a C string.
unsafe extern "C" fn lookup(name: *const c_char) -> *mut c_void {
    // SAFETY: by the contract.
    symbols::find(unsafe { CStr::from_ptr(name) })
        .map_or(std::ptr::null_mut(), |found| found.as_ptr())
}

pub fn constants() -> Constants {
    let mut constants = MaybeUninit::uninit();
    // SAFETY: the shim assigns the whole structure, which it declares alike.
    unsafe {
        circulant_constants(constants.as_mut_ptr(), lookup);
        constants.assume_init()
    }
}
