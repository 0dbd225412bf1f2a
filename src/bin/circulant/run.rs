//! `circulant run`: sets the preload and the settings, and becomes the program.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Error, Result, ensure};

use crate::linkage;
use crate::options::Options;

const LIBRARY: &str = "libcirculant_mpi.so";

#[derive(clap::Args)]
pub struct Arguments {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    program: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

/// The library that came with this tool: in `../lib` when installed, beside it when built.
pub fn library() -> Result<PathBuf> {
    let tool = std::env::current_exe()?;
    let directory = tool.parent().unwrap_or(Path::new("/"));
    (["../lib", "deps", "."]
        .iter()
        .find_map(|place| directory.join(place).join(LIBRARY).canonicalize().ok()))
    .with_context(|| format!("{LIBRARY} is neither in {0} nor in {0}/../lib", directory.display()))
}

/// Returns only if the program was not started, with the exit code and the cause.
pub fn run(arguments: &Arguments) -> (u8, Error) {
    let name = Path::new(&arguments.program[0]);
    let Some(program) = find(name) else {
        return (127, Error::msg(format!("{}: no such program", name.display())));
    };
    let mut command = Command::new(&program);
    command.arg0(name).args(&arguments.program[1..]).envs(arguments.options.0.iter().cloned());
    match linkage::check(&program).and_then(|()| preload(&mut command)) {
        Ok(()) => {
            (126, Error::new(command.exec()).context(format!("cannot run {}", program.display())))
        }
        Err(refusal) => (126, refusal),
    }
}

/// Looks on the `PATH` and then here, as `mpirun` does.
fn find(name: &Path) -> Option<PathBuf> {
    if name.as_os_str().as_bytes().contains(&b'/') {
        return name.exists().then(|| name.into());
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain([".".into()])
        .map(|directory| directory.join(name))
        .find(|file| file.is_file())
}

/// Puts the library first, so that it passes native calls on to whatever was preloaded already.
fn preload(command: &mut Command) -> Result<()> {
    let mut prepend = |variable: &str, mut value: OsString| {
        if let Some(others) = std::env::var_os(variable).filter(|others| !others.is_empty()) {
            value.extend([":".into(), others]);
        }
        command.env(variable, value);
    };
    let library = library()?;
    let has = |byte| library.as_os_str().as_bytes().contains(&byte);
    ensure!(!has(b':'), "the loader cannot take a path with a colon: {}", library.display());
    match library.parent() {
        // A space would split LD_PRELOAD, but not the search path.
        Some(directory) if has(b' ') => {
            prepend("LD_LIBRARY_PATH", directory.into());
            prepend("LD_PRELOAD", LIBRARY.into());
        }
        _ => prepend("LD_PRELOAD", library.into()),
    }
    Ok(())
}
