//! The MPI functions that the library calls.

use std::ffi::{CStr, c_char, c_int, c_void};

use mpi_sys::{
    MPI_Aint, MPI_Comm, MPI_Count, MPI_Datatype, MPI_Errhandler, MPI_Group, MPI_Op, MPI_Request,
    MPI_Status,
};

use super::symbols;

type CopyAttribute = unsafe extern "C" fn(
    MPI_Comm,
    c_int,
    *mut c_void,
    *mut c_void,
    *mut c_void,
    *mut c_int,
) -> c_int;
type DeleteAttribute = unsafe extern "C" fn(MPI_Comm, c_int, *mut c_void, *mut c_void) -> c_int;

/// Declares the table. The compiler holds each signature to the one in `mpi-sys`.
macro_rules! calls {
    ($($(#[$only:meta])? $name:ident($($argument:ty),*) -> $result:ty;)*) => {
        #[expect(non_snake_case, reason = "MPI's own names")]
        pub struct Calls {
            $($(#[$only])? pub $name: unsafe extern "C" fn($($argument),*) -> $result,)*
        }

        $($(#[$only])? const _: unsafe extern "C" fn($($argument),*) -> $result = mpi_sys::$name;)*

        impl Calls {
            /// Looks up every function, or names one that is missing.
            pub fn find() -> Result<Self, String> {
                Ok(Self {$(
                    $(#[$only])?
                    // SAFETY: the MPI is of the family whose header has this signature.
                    $name: unsafe {
                        std::mem::transmute::<*mut c_void, unsafe extern "C" fn($($argument),*) -> $result>(
                            find(concat!(stringify!($name), "\0"))?,
                        )
                    },
                )*})
            }
        }
    };
}

fn find(name: &str) -> Result<*mut c_void, String> {
    let found = CStr::from_bytes_with_nul(name.as_bytes()).ok().and_then(symbols::find);
    found
        .map(|found| found.as_ptr())
        .ok_or_else(|| format!("the job's MPI has no {}", name.trim_end_matches('\0')))
}

calls! {
    PMPI_Get_processor_name(*mut c_char, *mut c_int) -> c_int;
    PMPI_Wtime() -> f64;
    PMPI_Initialized(*mut c_int) -> c_int;

    PMPI_Comm_rank(MPI_Comm, *mut c_int) -> c_int;
    PMPI_Comm_size(MPI_Comm, *mut c_int) -> c_int;
    PMPI_Comm_test_inter(MPI_Comm, *mut c_int) -> c_int;
    PMPI_Comm_group(MPI_Comm, *mut MPI_Group) -> c_int;
    PMPI_Comm_create(MPI_Comm, MPI_Group, *mut MPI_Comm) -> c_int;
    PMPI_Comm_free(*mut MPI_Comm) -> c_int;
    PMPI_Comm_create_keyval(Option<CopyAttribute>, Option<DeleteAttribute>, *mut c_int, *mut c_void) -> c_int;
    PMPI_Comm_free_keyval(*mut c_int) -> c_int;
    PMPI_Comm_set_attr(MPI_Comm, c_int, *mut c_void) -> c_int;
    PMPI_Comm_get_errhandler(MPI_Comm, *mut MPI_Errhandler) -> c_int;
    PMPI_Comm_set_errhandler(MPI_Comm, MPI_Errhandler) -> c_int;
    PMPI_Comm_call_errhandler(MPI_Comm, c_int) -> c_int;
    PMPI_Errhandler_free(*mut MPI_Errhandler) -> c_int;
    PMPI_Group_compare(MPI_Group, MPI_Group, *mut c_int) -> c_int;
    PMPI_Group_translate_ranks(MPI_Group, c_int, *const c_int, MPI_Group, *mut c_int) -> c_int;
    PMPI_Group_free(*mut MPI_Group) -> c_int;

    PMPI_Bcast(*mut c_void, c_int, MPI_Datatype, c_int, MPI_Comm) -> c_int;
    PMPI_Allgather(*const c_void, c_int, MPI_Datatype, *mut c_void, c_int, MPI_Datatype, MPI_Comm) -> c_int;
    PMPI_Allreduce(*const c_void, *mut c_void, c_int, MPI_Datatype, MPI_Op, MPI_Comm) -> c_int;

    PMPI_Send(*const c_void, c_int, MPI_Datatype, c_int, c_int, MPI_Comm) -> c_int;
    PMPI_Sendrecv(
        *const c_void, c_int, MPI_Datatype, c_int, c_int,
        *mut c_void, c_int, MPI_Datatype, c_int, c_int, MPI_Comm, *mut MPI_Status
    ) -> c_int;
    PMPI_Isend(*const c_void, c_int, MPI_Datatype, c_int, c_int, MPI_Comm, *mut MPI_Request) -> c_int;
    PMPI_Issend(*const c_void, c_int, MPI_Datatype, c_int, c_int, MPI_Comm, *mut MPI_Request) -> c_int;
    PMPI_Irecv(*mut c_void, c_int, MPI_Datatype, c_int, c_int, MPI_Comm, *mut MPI_Request) -> c_int;
    PMPI_Waitany(c_int, *mut MPI_Request, *mut c_int, *mut MPI_Status) -> c_int;
    PMPI_Wait(*mut MPI_Request, *mut MPI_Status) -> c_int;
    PMPI_Cancel(*mut MPI_Request) -> c_int;
    PMPI_Request_free(*mut MPI_Request) -> c_int;

    PMPI_Op_commutative(MPI_Op, *mut c_int) -> c_int;
    PMPI_Reduce_local(*const c_void, *mut c_void, c_int, MPI_Datatype, MPI_Op) -> c_int;

    PMPI_Type_size_x(MPI_Datatype, *mut MPI_Count) -> c_int;
    PMPI_Type_get_extent(MPI_Datatype, *mut MPI_Aint, *mut MPI_Aint) -> c_int;
    PMPI_Type_get_true_extent(MPI_Datatype, *mut MPI_Aint, *mut MPI_Aint) -> c_int;
    PMPI_Type_contiguous(c_int, MPI_Datatype, *mut MPI_Datatype) -> c_int;
    PMPI_Type_create_struct(c_int, *const c_int, *const MPI_Aint, *const MPI_Datatype, *mut MPI_Datatype) -> c_int;
    PMPI_Type_commit(*mut MPI_Datatype) -> c_int;
    PMPI_Type_free(*mut MPI_Datatype) -> c_int;
    #[cfg(not(large_count))]
    PMPI_Type_get_envelope(MPI_Datatype, *mut c_int, *mut c_int, *mut c_int, *mut c_int) -> c_int;
    #[cfg(not(large_count))]
    PMPI_Type_get_contents(
        MPI_Datatype, c_int, c_int, c_int, *mut c_int, *mut MPI_Aint, *mut MPI_Datatype
    ) -> c_int;
    #[cfg(large_count)]
    PMPI_Type_get_envelope_c(
        MPI_Datatype, *mut MPI_Count, *mut MPI_Count, *mut MPI_Count, *mut MPI_Count, *mut c_int
    ) -> c_int;
    #[cfg(large_count)]
    PMPI_Type_get_contents_c(
        MPI_Datatype, MPI_Count, MPI_Count, MPI_Count, MPI_Count,
        *mut c_int, *mut MPI_Aint, *mut MPI_Count, *mut MPI_Datatype
    ) -> c_int;

    #[cfg(family = "openmpi")]
    PMPI_Comm_f2c(c_int) -> MPI_Comm;
    #[cfg(family = "openmpi")]
    PMPI_Type_f2c(c_int) -> MPI_Datatype;
    #[cfg(family = "openmpi")]
    PMPI_Op_f2c(c_int) -> MPI_Op;
}
