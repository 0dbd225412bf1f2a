//! Loads the MPI that `bench` and `tune` run on. The tool is linked to none, so that one file serves
//! every family, and its other commands need no MPI.

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use circulant_mpi::internal::{Family, Scope};

/// The MPI library that a build for one family was made with; empty otherwise.
const BUILT_WITH: &str = env!("MPI_LIBRARY");

const LIBRARIES: [(&str, Family); 5] = [
    ("libmpi.so.40", Family::OpenMpi),
    ("libmpi.so.12", Family::Mpich),
    ("libmpich.so.12", Family::Mpich),
    ("libmpi_cray.so.12", Family::Mpich),
    ("libmpi_abi.so.1", Family::Standard),
];

/// Which MPI to run on.
#[derive(clap::Args)]
pub struct MpiLibrary {
    /// The MPI library to load [default: the launcher's]
    #[arg(long, value_name = "FILE")]
    mpi_library: Option<PathBuf>,
}

fn open(file: &Path) -> Result<()> {
    let name = CString::new(file.as_os_str().as_bytes())?;
    // SAFETY: the name is a C string, and the library is one that the user runs anyway. `dlerror` gives
    // a C string after a failure.
    unsafe {
        let is_loaded = !libc::dlopen(name.as_ptr(), libc::RTLD_LAZY | libc::RTLD_GLOBAL).is_null();
        ensure!(is_loaded, "{}", CStr::from_ptr(libc::dlerror()).to_string_lossy());
    }
    Ok(())
}

/// The program that started this rank on this node, if it belongs to an MPI.
fn launcher() -> Option<PathBuf> {
    let parent = |process: &u32| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    let ancestors = std::iter::successors(Some(std::os::unix::process::parent_id()), parent);
    ancestors.filter_map(|process| std::fs::read_link(format!("/proc/{process}/exe")).ok()).find(
        |program| {
            let name = program.file_name().unwrap_or_default().to_string_lossy();
            ["mpiexec", "mpirun", "orte", "prte", "hydra_"]
                .iter()
                .any(|start| name.starts_with(start))
        },
    )
}

/// The directories to look in, best first.
fn directories() -> Vec<PathBuf> {
    let search_path = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let mut directories: Vec<PathBuf> =
        std::env::split_paths(&search_path).filter(|path| path.is_absolute()).collect();
    let beside = |program: Option<PathBuf>| {
        let prefix = program.and_then(|program| Some(program.parent()?.parent()?.to_owned()));
        prefix
            .into_iter()
            .flat_map(|prefix| ["lib", "lib64", "lib/release"].map(|lib| prefix.join(lib)))
    };
    match launcher() {
        Some(launcher) => _ = directories.splice(0..0, beside(Some(launcher))),
        None => directories
            .extend(beside(which::which("mpiexec").ok().and_then(|path| path.canonicalize().ok()))),
    }
    directories.extend(Path::new(BUILT_WITH).parent().map(Path::to_owned));
    directories
}

impl MpiLibrary {
    /// Loads it globally, unless the process has an MPI already.
    pub fn load(&self) -> Result<()> {
        if let Some(file) = &self.mpi_library {
            return open(file);
        }
        if Scope::GLOBAL.find(c"PMPI_Comm_test_inter").is_some() {
            return Ok(());
        }
        let is_set = |name| std::env::var_os(name).is_some();
        let suits_launcher = |family| match family {
            Family::OpenMpi => is_set("OMPI_COMM_WORLD_RANK") || !is_set("MPI_LOCALRANKID"),
            Family::Mpich => !is_set("OMPI_COMM_WORLD_RANK"),
            _ => true,
        };
        let suitable =
            LIBRARIES.iter().filter(|&&(_, family)| family.is_served() && suits_launcher(family));
        let names: Vec<&str> = suitable.map(|(name, _)| *name).collect();
        // With no directory, the loader looks in its own places.
        for directory in directories().into_iter().chain([PathBuf::new()]) {
            if names.iter().any(|name| open(&directory.join(name)).is_ok()) {
                return Ok(());
            }
        }
        bail!(
            "found no MPI library that suits both the launcher and this circulant, which was built for {}. Load your \
             MPI's module, or name its library with --mpi-library",
            circulant_mpi::internal::BUILT_FOR
        )
    }
}
