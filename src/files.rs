//! Writes a user's file whole or not at all.
#![forbid(unsafe_code)]

use std::fs::File;
use std::io::{Result, Write};
use std::path::{Path, PathBuf};

/// The file that `path` means, and a name beside it for its new content.
fn names(path: &Path) -> (PathBuf, PathBuf) {
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let mut draft = target.clone().into_os_string();
    draft.push(format!(".{}.new", std::process::id()));
    (target, draft.into())
}

/// Fails if [`replace`] would, and changes nothing.
pub fn check_writable(path: &Path) -> Result<()> {
    let (target, draft) = names(path);
    if target.exists() {
        File::options().append(true).open(&target)?;
        if !target.is_file() {
            return Ok(());
        }
    }
    File::create(&draft)?;
    std::fs::remove_file(draft)
}

/// Gives `path` the content `text`. A process that is killed meanwhile leaves the old content.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    let (target, draft) = names(path);
    if target.exists() && !target.is_file() {
        return std::fs::write(target, text);
    }
    check_writable(path)?;
    let write = || {
        let mut file = File::create(&draft)?;
        if let Ok(old) = target.metadata() {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&draft, &target)
    };
    write().inspect_err(|_| _ = std::fs::remove_file(&draft))
}

/// `path` from the root, so that a later change of directory does not move it.
pub fn anchored(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}
