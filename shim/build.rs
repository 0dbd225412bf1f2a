//! Finds out which MPI `MPICC` stands for, and compiles the shim against its header.

fn main() {
    println!("cargo::rerun-if-changed=shim");
    println!(r#"cargo::rustc-check-cfg=cfg(family, values("openmpi", "mpich", "simgrid"))"#);
    println!("cargo::rustc-check-cfg=cfg(large_count)");
    #[cfg(feature = "mpi")]
    if let Err(problem) = mpi::configure() {
        println!("cargo::error={problem}");
    }
}

#[cfg(feature = "mpi")]
mod mpi {
    use std::process::Command;

    fn output(mpicc: &str, arguments: &[&str]) -> Result<String, String> {
        let cure = "set MPICC to your MPI's C compiler wrapper";
        match Command::new(mpicc).args(arguments).output() {
            Ok(run) if run.status.success() => Ok(String::from_utf8_lossy(&run.stdout).into()),
            Ok(_) => Err(format!("`{mpicc} {}` failed: {cure}", arguments.join(" "))),
            Err(error) => Err(format!("cannot run `{mpicc}` ({error}): {cure}")),
        }
    }

    pub fn configure() -> Result<(), String> {
        println!("cargo::rerun-if-env-changed=MPICC");
        let mpicc = std::env::var("MPICC").unwrap_or_else(|_| "mpicc".into());
        let header = output(&mpicc, &["-E", "-dD", "shim/shim.c"])?;
        let define = |name: &str| {
            let prefix = format!("#define {name} ");
            header
                .lines()
                .find_map(|line| Some(line.strip_prefix(&prefix)?.trim_matches(['"', ' '])))
        };
        let number = |name| define(name).and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);

        let open_mpi =
            ["OMPI_MAJOR_VERSION", "OMPI_MINOR_VERSION", "OMPI_RELEASE_VERSION"].map(number);
        let (family, name) = if open_mpi[0] > 0 {
            ("openmpi", format!("Open MPI {}", open_mpi.map(|part| part.to_string()).join(".")))
        } else if let Some(version) = define("I_MPI_VERSION") {
            ("mpich", format!("Intel MPI {version}"))
        } else if let Some(version) = define("MPICH_VERSION") {
            ("mpich", format!("MPICH {version}"))
        } else if define("SMPI_PREDEFINED_POINTER(type,internal)").is_some() {
            ("simgrid", "SimGrid SMPI".into())
        } else {
            return Err(format!("`{mpicc}` is of neither the Open MPI nor the MPICH family"));
        };
        println!(r#"cargo::rustc-cfg=family="{family}""#);
        println!("cargo::rustc-env=BUILT_FOR={name}");
        println!("cargo::rustc-env=BUILT_WITH={mpicc}");
        let fingerprint = open_mpi[0] * 100 + open_mpi[1] + number("MPICH_NUMVERSION");
        println!("cargo::rustc-env=MPI_FINGERPRINT={fingerprint}");
        if header.contains("PMPI_Bcast_c") {
            println!("cargo::rustc-cfg=large_count");
        }

        // The library finds its MPI at run time, but the tool is linked to it.
        let command = output(&mpicc, &["-show"]).unwrap_or_default();
        for word in shell_words::split(&command).unwrap_or_default() {
            if let Some(directory) = word.strip_prefix("-L") {
                println!("cargo::rustc-link-arg-bins=-Wl,-rpath,{directory}");
            }
        }
        cc::Build::new().compiler(mpicc).file("shim/shim.c").compile("shim");
        Ok(())
    }
}
