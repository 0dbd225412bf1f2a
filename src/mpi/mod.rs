//! Wrappers over the MPI that the program has loaded.
//!
//! The library takes types and signatures from `mpi-sys`, but is not linked to an MPI: it looks up
//! the `PMPI_*` functions when the program first calls us. So it brings no MPI into a shell or a
//! launcher, and no second MPI into a job of another family.

mod buffer;
mod calls;
mod comm;
mod datatype;
mod family;
mod op;
mod requests;
mod shim;
pub mod symbols;
mod typemap;

use std::ffi::{c_char, c_int, c_void};

use once_cell::sync::OnceCell;

pub use buffer::{Address, Buffer};
pub use comm::{Comm, OwnedComm};
pub use datatype::{Datatype, Element};
pub use family::{BUILT_FOR, Family};
pub use op::Op;
pub use requests::{Completion, Requests};

use crate::log;

const _: () = assert!(size_of::<mpi_sys::MPI_Aint>() == 8, "only 64-bit MPIs are supported");

/// An MPI error code other than `MPI_SUCCESS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(pub c_int);

impl Error {
    pub fn no_memory() -> Self {
        Self(constants().err_no_mem)
    }

    pub fn internal() -> Self {
        Self(constants().err_intern)
    }

    /// The consequence of an error on another rank, or in an earlier call.
    pub fn elsewhere() -> Self {
        Self(constants().err_other)
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// `MPI_SUCCESS`, which the standard fixes.
pub const SUCCESS: c_int = 0;

fn check(code: c_int) -> Result<()> {
    if code == SUCCESS { Ok(()) } else { Err(Error(code)) }
}

/// The value that `call` writes through its argument, if it succeeds.
#[inline]
fn output<T: Plain>(call: impl FnOnce(*mut T) -> c_int) -> Result<T> {
    // SAFETY: `Plain` types are valid as zeros.
    let mut value = unsafe { std::mem::zeroed() };
    check(call(&raw mut value)).map(|()| value)
}

/// Types for which all zeros is a value: numbers and handles.
trait Plain {}
impl Plain for c_int {}
impl Plain for i64 {}
impl Plain for mpi_sys::MPI_Comm {}
impl Plain for mpi_sys::MPI_Datatype {}
impl Plain for mpi_sys::MPI_Errhandler {}
impl Plain for mpi_sys::MPI_Group {}
impl Plain for mpi_sys::MPI_Request {}
impl Plain for mpi_sys::MPI_Status {}

/// A rank, or a count that the caller has bounded, for MPI's `int`.
fn int(value: usize) -> Result<c_int> {
    value.try_into().map_err(|_| Error::internal())
}

/// A rank or size that MPI has given.
#[inline]
fn natural(value: impl TryInto<usize>) -> Result<usize> {
    value.try_into().map_err(|_| Error::internal())
}

struct Mpi {
    calls: calls::Calls,
    constants: shim::Constants,
}

// SAFETY: its pointers are predefined handles, which are constants that any thread may use.
unsafe impl Send for Mpi {}
// SAFETY: as above, and nothing in it changes.
unsafe impl Sync for Mpi {}

static MPI: OnceCell<Option<Mpi>> = OnceCell::new();

/// Whether the program's MPI is one that this build can work with. If not, says so once a job.
///
/// Nothing else in this module may be used until this has returned true.
#[inline]
pub fn bind() -> bool {
    let load = || {
        // Serial programs come with stubs of a few MPI functions; they need no warning.
        symbols::find(c"PMPI_Isend")?;
        let calls = family::check().and_then(|()| calls::Calls::find());
        let complain = |problem: &String| {
            if launch_rank() == 0 {
                log::warn(format_args!(
                    "this library was built for {BUILT_FOR}, but {problem}. All collectives run \
                     natively. Build it again with MPICC set to the mpicc of the job's MPI."
                ));
            }
        };
        Some(Mpi { calls: calls.inspect_err(complain).ok()?, constants: shim::constants() })
    };
    MPI.get_or_init(load).is_some()
}

#[inline]
fn bound() -> &'static Mpi {
    MPI.get().and_then(Option::as_ref).expect("handles exist only after `bind`")
}

#[inline]
fn calls() -> &'static calls::Calls {
    &bound().calls
}

#[inline]
fn constants() -> &'static shim::Constants {
    &bound().constants
}

/// This process's rank as its launcher tells it, for when `MPI_COMM_WORLD` cannot be asked.
pub fn launch_rank() -> usize {
    ["OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"]
        .iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .unwrap_or(0)
}

/// Seconds on the MPI's clock, which under a simulator is the simulated one.
pub fn now() -> f64 {
    // SAFETY: it has no arguments.
    unsafe { (calls().PMPI_Wtime)() }
}

/// The name of the node that this process runs on.
pub fn processor_name() -> Result<Vec<u8>> {
    let mut name = vec![0u8; mpi_sys::MPI_MAX_PROCESSOR_NAME as usize + 1];
    // SAFETY: `name` has the length that the standard asks for.
    let length = output(|length| unsafe {
        (calls().PMPI_Get_processor_name)(name.as_mut_ptr().cast::<c_char>(), length)
    })?;
    name.truncate(natural(length)?);
    Ok(name)
}

/// Whether the MPI says that it takes buffers in a GPU's memory.
pub fn accepts_device_memory() -> bool {
    let queries = [
        c"MPIX_Query_cuda_support",
        c"MPIX_Query_rocm_support",
        c"MPIX_Query_hip_support",
        c"MPIX_Query_ze_support",
    ];
    // Cray's MPICH may have none of the queries, and is switched by this variable.
    std::env::var_os("MPICH_GPU_SUPPORT_ENABLED").is_some_and(|value| value == "1")
        || queries.into_iter().filter_map(symbols::find).any(|query| {
            // SAFETY: every MPI that has one of these declares it as `int (void)`.
            unsafe {
                std::mem::transmute::<*mut c_void, unsafe extern "C" fn() -> c_int>(query.as_ptr())(
                ) != 0
            }
        })
}

/// A handle that came in a register, whether this MPI's handles are pointers or `int`s.
///
/// # Safety
/// `Handle` is one of the MPI's handle types.
#[inline]
unsafe fn handle_from_word<Handle>(word: usize) -> Handle {
    #[expect(clippy::cast_possible_truncation, reason = "an int is the low half of its register")]
    let low = word as u32;
    // SAFETY: each branch reads as many bytes as it has, and any bits are a handle.
    unsafe {
        if size_of::<Handle>() == size_of::<u32>() {
            std::mem::transmute_copy(&low)
        } else {
            std::mem::transmute_copy(&word)
        }
    }
}
