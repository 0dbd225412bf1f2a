//! Compiles the shim against the header of each MPI that the build is to serve: that of `MPICC`,
//! and those of the wrappers between colons in `MORE_MPICC`.

fn main() {
    println!("cargo::rerun-if-changed=shim");
    println!(r#"cargo::rustc-check-cfg=cfg(family, values("openmpi", "mpich", "abi", "simgrid"))"#);
    println!("cargo::rustc-check-cfg=cfg(large_count, sessions)");
    #[cfg(feature = "mpi")]
    if let Err(problem) = mpi::configure() {
        println!("cargo::error={problem}");
    }
}

#[cfg(feature = "mpi")]
mod mpi {
    use std::path::Path;
    use std::process::Command;

    fn output(mpicc: &str, arguments: &[&str]) -> Result<String, String> {
        let cure = "set MPICC to your MPI's C compiler wrapper";
        match Command::new(mpicc).args(arguments).output() {
            Ok(run) if run.status.success() => Ok(String::from_utf8_lossy(&run.stdout).into()),
            Ok(_) => Err(format!("`{mpicc} {}` failed: {cure}", arguments.join(" "))),
            Err(error) => Err(format!("cannot run `{mpicc}` ({error}): {cure}")),
        }
    }

    /// The family and the name of the MPI whose preprocessed `header` this is.
    fn identify(header: &str) -> Option<(&'static str, String)> {
        let define = |name: &str| {
            let prefix = format!("#define {name} ");
            header
                .lines()
                .find_map(|line| Some(line.strip_prefix(&prefix)?.trim_matches(['"', ' '])))
        };
        if header.contains("struct MPI_ABI_Comm") {
            Some(("abi", "the MPI 5 standard ABI".into()))
        } else if let Some(major) = define("OMPI_MAJOR_VERSION") {
            let (minor, release) = (define("OMPI_MINOR_VERSION")?, define("OMPI_RELEASE_VERSION")?);
            Some(("openmpi", format!("Open MPI {major}.{minor}.{release}")))
        } else if let Some(version) = define("I_MPI_VERSION") {
            Some(("mpich", format!("Intel MPI {version}")))
        } else if let Some(version) = define("MPICH_VERSION") {
            Some(("mpich", format!("MPICH {version}")))
        } else {
            define("SMPI_PREDEFINED_POINTER(type,internal)")
                .map(|_| ("simgrid", "SimGrid SMPI".into()))
        }
    }

    /// The file of the MPI library that `mpicc` links to, which the tool loads to benchmark.
    fn library(mpicc: &str) -> Option<String> {
        let words = shell_words::split(&output(mpicc, &["-show"]).ok()?).ok()?;
        let with = |flag| words.iter().filter_map(move |word| word.strip_prefix(flag));
        let stem = with("-l").find(|stem| ["mpi", "mpich", "mpi_abi"].contains(stem))?;
        // The name without a version may be a linker script.
        let names = [".40", ".12", ".1", ""].map(|version| format!("lib{stem}.so{version}"));
        let files = with("-L")
            .flat_map(|directory| names.iter().map(move |name| Path::new(directory).join(name)));
        files.filter(|file| file.exists()).find_map(|file| Some(file.to_str()?.into()))
    }

    pub fn configure() -> Result<(), String> {
        println!("cargo::rerun-if-env-changed=MPICC");
        println!("cargo::rerun-if-env-changed=MORE_MPICC");
        let first = std::env::var("MPICC").unwrap_or_else(|_| "mpicc".into());
        let more = std::env::var("MORE_MPICC").unwrap_or_default();
        let mut served: Vec<(&str, String)> = Vec::new();
        for mpicc in more.split(':').filter(|word| !word.is_empty()).chain([first.as_str()]).rev() {
            let header = output(mpicc, &["-E", "-dD", "shim/shim.c"])?;
            let (family, name) = identify(&header).ok_or(format!(
                "`{mpicc}` is of none of Open MPI, the MPICH family and the standard ABI"
            ))?;
            for (cfg, function) in
                [("large_count", "PMPI_Bcast_c"), ("sessions", "PMPI_Session_init")]
            {
                if header.contains(function) {
                    println!("cargo::rustc-cfg={cfg}");
                }
            }
            if served.iter().all(|(other, _)| *other != family) {
                println!(r#"cargo::rustc-cfg=family="{family}""#);
                let describe = format!("circulant_describe_{family}");
                cc::Build::new()
                    .compiler(mpicc)
                    .define("DESCRIBE", &*describe)
                    .file("shim/shim.c")
                    .compile(family);
                served.push((family, name));
            }
        }

        let (built_for, library) = match &served[..] {
            [(_, name)] => (name.clone(), library(&first).unwrap_or_default()),
            _ => {
                let names = [
                    ("openmpi", "Open MPI"),
                    ("mpich", "the MPICH family"),
                    ("abi", "the standard ABI"),
                ];
                let is_served = |family| served.iter().any(|(other, _)| *other == family);
                let names: Vec<_> =
                    names.iter().filter(|entry| is_served(entry.0)).map(|entry| entry.1).collect();
                (
                    names.join(" and ").replacen(" and", ",", names.len().saturating_sub(2)),
                    String::new(),
                )
            }
        };
        println!("cargo::rustc-env=BUILT_FOR={built_for}");
        println!("cargo::rustc-env=MPI_LIBRARY={library}");
        Ok(())
    }
}
