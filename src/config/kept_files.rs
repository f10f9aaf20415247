//! Keeps open the files that were read as root, for the process that replaces this one on SIGUSR2.
//! That process starts as the user of `-u`, and may not be allowed to open them.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::Uid;
use parking_lot::Mutex;

struct Registry {
    /// What this process will pass on.
    kept: Vec<(PathBuf, File)>,
    /// What it has been passed. It is used only during start-up, so that a reload does not mistake
    /// an old file for a new one.
    inherited: Vec<(PathBuf, File)>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry { kept: Vec::new(), inherited: Vec::new() });

/// Reads up to `most_bytes` of a file.
pub(super) fn read(path: &Path, most_bytes: usize) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (open(path, File::options().read(true))?, Vec::new());
    if file.metadata()?.is_file() {
        // The offset of an inherited file is shared with the process that passed it on.
        FromStart(&file, 0).take(most_bytes as u64).read_to_end(&mut bytes)?;
    } else {
        file.take(most_bytes as u64).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

struct FromStart<'a>(&'a File, u64);

impl Read for FromStart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&bytes| self.1 += bytes as u64)
    }
}

/// Opens a file. If that is not allowed, returns the inherited one, unless the path is seen to name
/// another file by now.
pub(crate) fn open(path: &Path, options: &fs::OpenOptions) -> io::Result<File> {
    let opened = options.open(path);
    let Registry { kept, inherited } = &mut *REGISTRY.lock();
    let earlier = inherited.iter().find(|(name, _)| name == path).map(|(_, file)| file);
    let file = match (opened, earlier) {
        (Err(error), Some(file)) if error.kind() == ErrorKind::PermissionDenied => {
            let identity = |file: fs::Metadata| (file.dev(), file.ino());
            if let Ok(there) = fs::metadata(path)
                && identity(there) != identity(file.metadata()?)
            {
                return Err(io::Error::other(
                    "only root may read it, and it has been replaced; restart the server",
                ));
            }
            file.try_clone()?
        }
        (opened, _) => opened?,
    };
    if (Uid::effective().is_root() || earlier.is_some()) && file.metadata()?.is_file() {
        kept.retain(|(name, _)| name != path);
        kept.push((path.into(), file.try_clone()?));
    }
    Ok(file)
}

pub(crate) fn inherit(files: impl Iterator<Item = (PathBuf, File)>) {
    REGISTRY.lock().inherited.extend(files);
}

/// Call when start-up has read its last file. Returns those that could not be compared with what
/// their paths name now.
pub(crate) fn close_inherited() -> Vec<PathBuf> {
    let Registry { kept, inherited } = &mut *REGISTRY.lock();
    let is_used = |path: &PathBuf| kept.iter().any(|(name, _)| name == path);
    inherited
        .drain(..)
        .map(|(path, _)| path)
        .filter(|path| is_used(path) && !path.exists())
        .collect()
}

pub(crate) fn kept() -> io::Result<Vec<(PathBuf, File)>> {
    REGISTRY.lock().kept.iter().map(|(path, file)| Ok((path.clone(), file.try_clone()?))).collect()
}
