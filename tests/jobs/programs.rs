//! The MPI under test, and the programs that are built for it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex};

pub const TOOL: &str = env!("CARGO_BIN_EXE_circulant");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub const BUILT_FOR: &str = env!("BUILT_FOR");
pub const IS_OPEN_MPI: bool = cfg!(family = "openmpi");

pub fn library() -> String {
    Path::new(TOOL).with_file_name("deps/libcirculant_mpi.so").display().to_string()
}

/// The command that goes with `MPICC`, such as `mpiexec`.
pub fn beside_mpicc(name: &str) -> String {
    let (before, after) =
        env!("BUILT_WITH").rsplit_once("mpicc").expect("MPICC has mpicc in its name");
    format!("{before}{name}{after}")
}

/// Compiles `sources` from the top of the checkout into `name`, once a test run.
pub fn build(name: &str, compiler: &str, sources: &[&str], flags: &[&str]) -> String {
    static BUILT: LazyLock<Mutex<HashSet<PathBuf>>> = LazyLock::new(Mutex::default);
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut built = BUILT.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    if !built.contains(&path) {
        let mut command = Command::new(compiler);
        let output = command
            .current_dir(ROOT)
            .args(["-O1", "-g"])
            .args(sources)
            .args(flags)
            .arg("-o")
            .arg(&path)
            .output();
        let output =
            output.unwrap_or_else(|error| panic!("{compiler}: {error}; scripts/test installs it"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        built.insert(path.clone());
    }
    path.display().to_string()
}

pub fn scenarios_for(name: &str, mpicc: &str) -> String {
    let files = ["main", "layout", "trial", "data", "random", "semantics", "lifetime"];
    let sources = files.map(|file| format!("tests/programs/{file}.c"));
    build(
        name,
        mpicc,
        &sources.each_ref().map(String::as_str),
        &["-Wall", "-Wextra", "-Werror", "-pthread"],
    )
}

pub fn scenarios() -> String {
    scenarios_for("scenarios", &beside_mpicc("mpicc"))
}

pub fn faults() -> String {
    build("faults.so", &beside_mpicc("mpicc"), &["tests/programs/faults.c"], &["-shared", "-fPIC"])
}

pub fn yielder() -> String {
    build("yield.so", "cc", &["scripts/lab/yield.c"], &["-shared", "-fPIC"])
}

/// `binding` is as `bindings.F90` numbers them.
pub fn fortran(name: &str, mpif90: &str, binding: u32) -> String {
    // Intel's wrapper does not find its own modules for this gfortran; for others this is no directory.
    let modules = format!("-I{}", mpif90.replace("bin/mpif90", "include/mpi/gfortran/11.1.0"));
    let flags = [&format!("-DBINDING={binding}"), &modules, "-fallow-argument-mismatch", "-w"];
    build(&format!("{name}-{binding}"), mpif90, &["tests/programs/bindings.F90"], &flags)
}
