//! The exported symbols: thin forwards, and nothing else.
//!
//! Handles are declared as machine words. That carries both MPICH's `int` and Open MPI's pointer,
//! so a build for one family can still pass a job of the other on to its MPI.

mod arguments;
mod collectives;
mod init;

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::log;
use crate::mpi::{BUILT_FOR, symbols};

/// The function that one of ours hides, looked up on first use.
struct Next {
    /// With a final NUL.
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Next {
    const fn new(name: &'static str) -> Self {
        Self { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    #[inline]
    fn get(&self) -> NonNull<c_void> {
        NonNull::new(self.address.load(Relaxed)).unwrap_or_else(|| self.find())
    }

    #[cold]
    fn find(&self) -> NonNull<c_void> {
        let Some(found) =
            CStr::from_bytes_with_nul(self.name.as_bytes()).ok().and_then(symbols::next)
        else {
            let name = self.name.trim_end_matches('\0');
            log::print(&format!(
                "circulant-mpi: error: the program calls {name}, which this library has from \
                 {BUILT_FOR} but the job's MPI lacks. Build it again with MPICC set to the mpicc \
                 of the job's MPI, or take it out of LD_PRELOAD.\n"
            ));
            std::process::exit(1);
        };
        self.address.store(found.as_ptr(), Relaxed);
        found
    }
}

/// Exports a function under each of some names. In its body, `$next()` calls the hidden function of
/// that name with the same arguments.
macro_rules! export {
    ([$($name:ident)*] $signature:tt -> $result:ty, |$next:ident| $body:expr) => {
        $($crate::interpose::export!($name $signature -> $result, |$next| $body);)*
    };
    ($name:ident ($($argument:ident: $type:ty),*) -> $result:ty, |$next:ident| $body:expr) => {
        /// # Safety
        /// As the MPI standard says of this function.
        #[unsafe(no_mangle)]
        #[allow(non_snake_case, clippy::unused_unit)]
        pub unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
            static NEXT: $crate::interpose::Next = $crate::interpose::Next::new(concat!(stringify!($name), "\0"));
            // SAFETY: a function of the same name has the same signature and contract.
            let $next = || unsafe {
                std::mem::transmute::<*mut std::ffi::c_void, Function>(NEXT.get().as_ptr())($($argument),*)
            };
            $body
        }
    };
}
use export;
