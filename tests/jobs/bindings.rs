//! Fortran and Python.

use crate::job::{Job, verify_both};
use crate::programs::{self, BUILT_FOR, ROOT};

fn verify_fortran(binding: u32) {
    // PyPI's builds of Open MPI and MPICH have no Fortran, and Intel's mpi_f08 is not for gfortran.
    let mpif90 = programs::beside_mpicc("mpif90");
    let is_missing = mpif90.starts_with('/') && !std::path::Path::new(&mpif90).exists();
    if is_missing || (binding == 3 && BUILT_FOR.starts_with("Intel")) {
        return eprintln!("this {BUILT_FOR} lacks the binding");
    }
    let program = programs::fortran("fortran", &mpif90, binding);
    verify_both(|algorithm| Job::new(3, &[&program]).forcing(algorithm));
}

#[test]
fn mpif_h() {
    verify_fortran(1);
}

#[test]
fn use_mpi() {
    verify_fortran(2);
}

#[test]
fn use_mpi_f08() {
    verify_fortran(3);
}

#[test]
fn mpi4py() {
    let python = std::env::var("MPI4PY_PYTHON")
        .expect("MPI4PY_PYTHON names a Python with mpi4py; scripts/test sets it");
    let script = format!("{ROOT}/tests/programs/bindings.py");
    verify_both(|algorithm| Job::new(3, &[&python, &script]).forcing(algorithm));
}

#[test]
fn large_count_names_are_exported_only_if_the_mpi_has_them() {
    let output = std::process::Command::new("nm")
        .args(["-D", "--defined-only", &programs::library()])
        .output()
        .unwrap();
    let symbols = String::from_utf8(output.stdout).unwrap();
    let names: Vec<&str> = symbols.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    assert!(names.iter().all(|name| name.to_lowercase().starts_with("mpi_")), "{symbols}");
    assert_eq!(
        names.iter().filter(|name| name.ends_with("_c")).count(),
        if programs::IS_OPEN_MPI { 0 } else { 7 }
    );
}
