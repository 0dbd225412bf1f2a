//! Keeps builds and jobs of different MPIs apart.

use std::ffi::{CStr, c_char, c_int, c_void};

use super::symbols;

/// The MPI whose header this was compiled against.
pub const BUILT_FOR: &str = env!("BUILT_FOR");

/// MPIs with one binary interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Open MPI, and those derived from it.
    OpenMpi,
    /// MPICH, Intel MPI, MVAPICH and Cray's MPI.
    Mpich,
    /// SimGrid's simulated MPI.
    SimGrid,
}

impl Family {
    /// The family of this build.
    pub const BUILT: Self = if cfg!(family = "openmpi") {
        Self::OpenMpi
    } else if cfg!(family = "mpich") {
        Self::Mpich
    } else {
        Self::SimGrid
    };

    /// A symbol that only this family's binary interface has.
    fn mark(self) -> &'static CStr {
        match self {
            Self::OpenMpi => c"ompi_mpi_comm_world",
            Self::Mpich => c"MPIR_Dup_fn",
            Self::SimGrid => c"smpi_process_comm_self",
        }
    }
}

/// Fails with the name of the job's MPI, if that is of another family.
pub fn check() -> Result<(), String> {
    match symbols::find(Family::BUILT.mark()) {
        Some(_) => Ok(()),
        None => Err(format!("the job runs {}", running().unwrap_or_else(|| "another MPI".into()))),
    }
}

fn running() -> Option<String> {
    type Version = unsafe extern "C" fn(*mut c_char, *mut c_int) -> c_int;
    let function = symbols::find(c"PMPI_Get_library_version")?;
    let (mut text, mut length) = (vec![0u8; 1 << 16], 0);
    // SAFETY: the signature is the same in every MPI, and none writes more than 8192 bytes.
    unsafe {
        std::mem::transmute::<*mut c_void, Version>(function.as_ptr())(
            text.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    let text = CStr::from_bytes_until_nul(&text).ok()?.to_string_lossy();
    let words = text.split([',', '\n']).next()?.split_whitespace();
    Some(words.filter(|&word| word != "Version:").collect::<Vec<_>>().join(" "))
}

// Cargo does not rebuild `mpi-sys` when `MPICC` changes, so compare its header with ours. Each of
// the three zeros is shadowed if `mpi-sys` has that name.
#[allow(dead_code, unused_imports)]
const _: () = {
    const OMPI_MAJOR_VERSION: u32 = 0;
    const OMPI_MINOR_VERSION: u32 = 0;
    const MPICH_NUMVERSION: u32 = 0;
    let theirs = {
        use mpi_sys::*;
        OMPI_MAJOR_VERSION * 100 + OMPI_MINOR_VERSION + MPICH_NUMVERSION
    };
    assert!(
        matches!(u32::from_str_radix(env!("MPI_FINGERPRINT"), 10), Ok(ours) if ours == theirs),
        "mpi-sys was built for another MPI than MPICC names: run `cargo clean`, or give each MPI \
         its own --target-dir, and leave MPI_PKG_CONFIG unset"
    );
};
