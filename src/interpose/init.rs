//! `MPI_Init` in every language, after which the ranks agree on their settings.
//!
//! `MPI_Finalize` needs no wrapper: an attribute on `MPI_COMM_SELF` sees it from any language.

use std::ffi::{c_int, c_void};

use super::export;
use crate::{collective, context, mpi};

/// Starts the library if the MPI's own start gave `code`, and gives the code for the program.
fn started(code: c_int) -> c_int {
    if code != mpi::SUCCESS || !mpi::bind() {
        return code;
    }
    collective::guarded(context::start)
        .map_or_else(|error| mpi::Comm::world().raise(error), |()| code)
}

/// # Safety
/// `ierror` is null, as `mpi_f08` allows, or has been set by the MPI.
unsafe fn started_from_fortran(ierror: *mut c_int) {
    // SAFETY: by the contract.
    match unsafe { ierror.as_mut() } {
        Some(code) => *code = started(*code),
        None => _ = started(mpi::SUCCESS),
    }
}

export!([MPI_Init] (argc: *mut c_int, argv: *mut c_void) -> c_int, |next| started(next()));

export!(
    [MPI_Init_thread] (argc: *mut c_int, argv: *mut c_void, required: c_int, provided: *mut c_int) -> c_int,
    |next| started(next())
);

// Open MPI's Fortran bindings and MPICH's mpi_f08 go straight to PMPI_Init.
export!([mpi_init mpi_init_ mpi_init__ MPI_INIT mpi_init_f08_] (ierror: *mut c_int) -> (), |next| {
    next();
    // SAFETY: the MPI has just set it.
    unsafe { started_from_fortran(ierror) }
});

export!(
    [mpi_init_thread mpi_init_thread_ mpi_init_thread__ MPI_INIT_THREAD mpi_init_thread_f08_]
    (required: *const c_int, provided: *mut c_int, ierror: *mut c_int) -> (),
    |next| {
        next();
        // SAFETY: the MPI has just set it.
        unsafe { started_from_fortran(ierror) }
    }
);
