//! Whether a buffer could be in a GPU's memory, which the CPU cannot read.

use std::ffi::{CStr, c_int, c_void};

use super::current;
use super::loader::Scope;

/// Whether the MPI may take such buffers. Open MPI 4 says so wherever it was built with CUDA.
pub fn is_supported() -> bool {
    type Query = unsafe extern "C" fn() -> c_int;
    let mpi = current();
    // Cray's MPICH and Intel MPI may have none of the queries, and are switched by these.
    let is_switched_on =
        |name| std::env::var_os(name).is_some_and(|value| value != "0" && !value.is_empty());
    // From version 6 on, Open MPI has a back end for Intel's GPUs, and no query for it.
    let major = mpi
        .name
        .strip_prefix("Open MPI ")
        .and_then(|version| version.split('.').next()?.parse().ok());
    let queries = [
        c"MPIX_Query_cuda_support",
        c"MPIX_Query_rocm_support",
        c"MPIX_Query_hip_support",
        c"MPIX_Query_ze_support",
    ];
    let find = |name| Scope::GLOBAL.find(name).or_else(|| mpi.scope.find(name));
    // SAFETY: every MPI that has one of these declares it as `int (void)`.
    let says_so =
        |query: *mut c_void| unsafe { std::mem::transmute::<*mut c_void, Query>(query)() != 0 };
    ["MPICH_GPU_SUPPORT_ENABLED", "I_MPI_OFFLOAD"].into_iter().any(is_switched_on)
        || major.is_some_and(|major: u32| major >= 6)
        || queries.into_iter().filter_map(find).any(|query| says_so(query.as_ptr()))
}

/// Whether this node has the device file of a GPU.
pub fn is_present() -> bool {
    [c"/dev/nvidia*", c"/dev/kfd", c"/dev/dri/renderD*", c"/dev/dxg"]
        .into_iter()
        .any(matches_a_file)
}

fn matches_a_file(pattern: &CStr) -> bool {
    // SAFETY: zeros are an empty `glob_t`, which is freed once.
    unsafe {
        let mut files = std::mem::zeroed();
        let code = libc::glob(pattern.as_ptr(), libc::GLOB_NOSORT, None, &raw mut files);
        libc::globfree(&raw mut files);
        code != libc::GLOB_NOMATCH
    }
}
