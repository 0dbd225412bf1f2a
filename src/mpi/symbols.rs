//! Finds symbols in whatever the program has loaded.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::NonNull;

/// The address of `name`: in the global scope, or else in a library that was loaded privately, as
/// Python loads its MPI.
pub fn find(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: `name` is a C string.
    NonNull::new(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) })
        .or_else(|| loaded_libraries().iter().find_map(|library| find_in(library, name)))
}

/// What the program would call as `name` without us: another profiling tool, or the MPI itself.
pub fn next(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: `name` is a C string.
    NonNull::new(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }).or_else(|| {
        let prefix = if name.to_bytes().starts_with(b"M") { b"P" } else { b"p" };
        find(&CString::new([prefix, name.to_bytes()].concat()).ok()?).or_else(|| find_stub(name))
    })
}

/// `name` in a privately loaded library of serial stubs, which have no profiling interface.
fn find_stub(name: &CStr) -> Option<NonNull<c_void>> {
    let ours = find(name);
    loaded_libraries()
        .iter()
        .filter_map(|library| find_in(library, name))
        .find(|&found| Some(found) != ours)
}

fn find_in(library: &CStr, name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: both are C strings, and `RTLD_NOLOAD` runs no code. A library in which something is
    // found stays open, so that the address stays valid.
    unsafe {
        let handle =
            NonNull::new(libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD))?;
        let found = NonNull::new(libc::dlsym(handle.as_ptr(), name.as_ptr()));
        if found.is_none() {
            libc::dlclose(handle.as_ptr());
        }
        found
    }
}

fn loaded_libraries() -> Vec<CString> {
    /// # Safety
    /// `info` is the loader's, and `names` is a `Vec<CString>`.
    unsafe extern "C" fn collect(
        info: *mut libc::dl_phdr_info,
        _: usize,
        names: *mut c_void,
    ) -> c_int {
        // SAFETY: by the contract.
        unsafe { (*names.cast::<Vec<CString>>()).push(CStr::from_ptr((*info).dlpi_name).into()) };
        0
    }
    let mut names: Vec<CString> = Vec::new();
    // A simulator has thousands of copies of the program loaded, and no private MPI among them.
    if cfg!(not(family = "simgrid")) {
        // SAFETY: `collect` gets the vector that it expects.
        unsafe { libc::dl_iterate_phdr(Some(collect), (&raw mut names).cast()) };
    }
    names
}
