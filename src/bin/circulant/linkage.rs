//! Which MPI a program is linked to.

use std::path::Path;

use anyhow::{Result, bail};
use circulant_mpi::internal::{BUILT_FOR, Family};
use lddtree::DependencyAnalyzer;

/// The family of an MPI library, by its file name.
fn family(library: &str) -> Option<Family> {
    let (stem, version) = library.split_once(".so.")?;
    match (stem, version.split('.').next()?) {
        ("libmpi", "20" | "40" | "80") | ("libmpi_mpifh" | "libmpi_usempif08", _) => {
            Some(Family::OpenMpi)
        }
        ("libmpi", "12") | ("libmpich" | "libmpichfort" | "libmpifort", _) => Some(Family::Mpich),
        ("libmpi_abi", _) => Some(Family::Standard),
        _ => None,
    }
}

/// Refuses a program that the preload cannot serve. A script, or a program that loads its MPI
/// later, passes: the library then checks for itself.
pub fn check(program: &Path) -> Result<()> {
    let Ok(tree) = DependencyAnalyzer::default().analyze(program) else { return Ok(()) };
    if tree.interpreter.is_none() {
        eprintln!(
            "circulant: warning: {} is linked statically, so the preload cannot reach it",
            program.display()
        );
    }
    // What the program itself needs comes first: a library for the standard ABI may bring in its vendor's.
    let linked = tree
        .needed
        .iter()
        .chain(tree.libraries.keys())
        .find_map(|name| Some((name, family(name)?)));
    if let Some((library, family)) = linked.filter(|(_, family)| !family.is_served()) {
        let family = match family {
            Family::OpenMpi => "the Open MPI family",
            Family::Standard => "the standard ABI",
            _ => "the MPICH family",
        };
        bail!(
            "{} is linked to {library}, of {family}, but this circulant was built for {BUILT_FOR}, whose handles \
             differ. Use the universal archive, or install one with MPICC set to the program's compiler wrapper.",
            program.display()
        );
    }
    Ok(())
}
