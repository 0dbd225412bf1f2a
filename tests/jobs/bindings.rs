//! Fortran and Python.

use crate::launch::{Launch, verify_both};
use crate::mpi::{self, no_f08, no_fortran, no_python};
use crate::programs::{self, ROOT};

fn verify_fortran(binding: u32) {
    let program = programs::fortran("bindings", binding, &[]);
    verify_both(|algorithm| Launch::new(3, &[&program]).forcing(algorithm));
}

fn mpif_h() {
    verify_fortran(1);
}

fn use_mpi() {
    verify_fortran(2);
}

fn use_mpi_f08() {
    verify_fortran(3);
}

fn mpi4py() {
    let python = std::env::var("MPI4PY_PYTHON").unwrap();
    let script = format!("{ROOT}/tests/programs/bindings.py");
    verify_both(|algorithm| Launch::new(3, &[&python, &script]).forcing(algorithm));
}

fn verify_plugin(binding: u32) {
    let (python, host) =
        (std::env::var("MPI4PY_PYTHON").unwrap(), format!("{ROOT}/tests/programs/host.py"));
    let plugin = programs::fortran("plugin", binding, &["-shared", "-fPIC"]) + ":work";
    // Intel MPI by itself gets the sums wrong if it is started before its Fortran is loaded.
    let orders = [&[&*plugin][..], &[&plugin, "mpi4py"], &["mpi4py", &plugin]];
    for &loaded in &orders[..if mpi::is_intel() { 2 } else { 3 }] {
        let outcome =
            Launch::new(3, &[&[&*python, &host], loaded].concat()).forcing("flat").reported();
        assert_eq!((outcome.total("circulant_calls"), outcome.total("native_calls")), (2, 0));
    }
}

fn a_privately_loaded_plugin_has_its_own_sentinels() {
    verify_plugin(2);
}

fn a_privately_loaded_f08_plugin_has_its_own_sentinels() {
    verify_plugin(3);
}

fn only_names_of_mpi_are_exported_and_all_released_ones() {
    let output = std::process::Command::new("nm")
        .args(["-D", "--defined-only", &programs::library()])
        .output()
        .unwrap();
    let symbols = String::from_utf8(output.stdout).unwrap();
    let names: Vec<&str> = symbols.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    assert!(
        names.iter().all(|name| name.to_lowercase().trim_start_matches('p').starts_with("mpi_")),
        "{symbols}"
    );
    let has = |name: String| assert!(names.contains(&&*name), "{name}");
    let collectives = [
        "Bcast",
        "Reduce",
        "Allreduce",
        "Allgather",
        "Allgatherv",
        "Reduce_scatter",
        "Reduce_scatter_block",
    ];
    for function in collectives.iter().chain(&["Init", "Init_thread"]) {
        let (name, is_collective) = (format!("MPI_{function}"), collectives.contains(function));
        if mpi::is_open_mpi() || !is_collective {
            ["", "_", "__", "_f08_"].iter().for_each(|ending| has(name.to_lowercase() + ending));
            has(name.to_uppercase());
        }
        if is_collective && mpi::no_large_counts().is_none() {
            has(format!("{name}_c"));
        }
        has(name);
    }
}

crate::tests![
    mpif_h unless no_fortran,
    use_mpi unless no_fortran,
    use_mpi_f08 unless no_fortran | no_f08,
    mpi4py unless no_python,
    a_privately_loaded_plugin_has_its_own_sentinels unless no_fortran | no_python,
    a_privately_loaded_f08_plugin_has_its_own_sentinels unless no_fortran | no_f08 | no_python,
    only_names_of_mpi_are_exported_and_all_released_ones,
];
