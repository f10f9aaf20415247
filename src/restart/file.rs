//! Creates, locks and replaces the restart file, without ever overwriting a file that is not
//! ebbcache's.
//!
//! ```text
//! FILE           exists only between a save and the next start
//! FILE.saving    empty and locked while the server runs; a save fills it and renames it to FILE
//! FILE.rejected  the last FILE that could not be loaded
//! ```
//!
//! Creating `FILE.saving` at start-up proves that the folder is writable, and its lock keeps a
//! second server from using the same path.

use std::fs::{self, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;

use super::format::{self, HEADER_BYTES};
use crate::sys::owner;

const PRIVATE: u32 = 0o600;
const SET_ASIDE_NAMES: usize = 100;

/// The restart file's path, with the locked `FILE.saving` beside it.
pub(super) struct RestartPath {
    path: PathBuf,
    temp_file: Mutex<TempFile>,
}

impl RestartPath {
    pub(super) fn claim(path: &Path) -> anyhow::Result<Self> {
        // Refuse a foreign file before creating anything beside it.
        open_ours(path)?;
        let names_a_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        ensure!(path.file_name().is_some() && !names_a_folder, "it does not name a file");
        let temp_file = TempFile::claim(path.with_added_extension("saving"))?;
        Ok(Self { path: path.into(), temp_file: temp_file.into() })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn open(&self) -> anyhow::Result<Option<File>> {
        open_ours(&self.path)
    }

    /// `None` if the file is read-only, or has a second hard link that would lose its contents too.
    pub(super) fn reopen_for_writing(&self, file: &File) -> Option<File> {
        let writable = options().write(true).open(&self.path).ok()?;
        let is_same = is_at(&writable, &self.path) && is_at(file, &self.path);
        (is_same && writable.metadata().ok()?.nlink() == 1).then_some(writable)
    }

    pub(super) fn remove(&self) -> anyhow::Result<()> {
        if let Some(file) = self.open()? {
            fs::remove_file(&self.path)?;
            sync_folder(&self.path)?;
            // Closing the last descriptor frees the file's blocks, which can take as long as
            // copying them. So another thread closes it, or this one if no thread can be started.
            let _ = thread::Builder::new().spawn(move || drop(file));
        }
        Ok(())
    }

    /// Renames the file to `FILE.rejected`. An earlier rejected file is replaced, so that they do
    /// not fill the disk.
    pub(super) fn set_aside(&self) -> anyhow::Result<PathBuf> {
        let first = self.path.with_added_extension("rejected");
        let others =
            (2..=SET_ASIDE_NAMES).map(|number| first.with_added_extension(number.to_string()));
        let aside = [first.clone()].into_iter().chain(others).find(|name| open_ours(name).is_ok());
        let aside = aside.with_context(|| format!("{} is taken", first.display()))?;
        fs::rename(&self.path, &aside)?;
        sync_folder(&self.path)?;
        Ok(aside)
    }

    /// Replaces the file atomically with what `write` writes, and syncs it to disk.
    pub(super) fn replace<R>(
        &self,
        write: impl FnOnce(&File) -> io::Result<R>,
    ) -> anyhow::Result<R> {
        self.open()?;
        let mut temp_file = self.temp_file.lock();
        if !temp_file.is_in_place() {
            // Another program removed `FILE.saving` while the server ran.
            *temp_file = TempFile::claim(temp_file.path.clone())?;
        }
        let written = write(&temp_file.file)?;
        temp_file.file.sync_all()?;
        self.open()?;
        ensure!(temp_file.is_in_place(), "{} has been removed", temp_file.path.display());
        fs::rename(&temp_file.path, &self.path)?;
        sync_folder(&self.path)?;
        Ok(written)
    }
}

/// `FILE.saving`, open and locked. It is removed on drop, unless a save has renamed it.
struct TempFile {
    path: PathBuf,
    file: File,
}

impl TempFile {
    fn claim(path: PathBuf) -> anyhow::Result<Self> {
        let name = path.display();
        let mut file = open(&path, options().write(true).create(true).mode(PRIVATE))
            .with_context(|| format!("cannot create {name}"))?;
        match file.try_lock() {
            // The previous holder of the lock may have renamed the file after it was opened here.
            Ok(()) if is_at(&file, &path) => {}
            Ok(()) | Err(TryLockError::WouldBlock) => bail!("another server is using it"),
            Err(TryLockError::Error(error)) => bail!("cannot lock {name}: {error}"),
        }
        check_ours(&path, &mut file).with_context(|| format!("{name} is in the way"))?;
        if file.metadata()?.len() > 0 {
            log::warn!("the last save did not finish; discarding {name}");
            file.set_len(0)?;
        }
        let metadata = file.metadata()?;
        if metadata.mode() & 0o777 != PRIVATE
            && let Err(error) = file.set_permissions(Permissions::from_mode(PRIVATE))
        {
            // Some volumes force one mode on every file, and the server must still start on them.
            ensure!(owner::is_own(&path, &metadata), "cannot make {name} private: {error}");
            log::warn!("cannot make {name} private, so other users may read the items: {error}");
        }
        Ok(Self { path, file })
    }

    fn is_in_place(&self) -> bool {
        is_at(&self.file, &self.path)
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if self.is_in_place()
            && let Err(error) = fs::remove_file(&self.path)
        {
            log::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

/// Options that refuse a symbolic link and do not block on a FIFO.
fn options() -> OpenOptions {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

/// Opens the file. If permission is denied because another user owns it, the error says so.
fn open(path: &Path, options: &OpenOptions) -> anyhow::Result<File> {
    options.open(path).or_else(|error| {
        if let Ok(metadata) = fs::symlink_metadata(path)
            && error.kind() == ErrorKind::PermissionDenied
        {
            check_owner(path, &metadata)?;
        }
        Err(error.into())
    })
}

/// Opens a restart file, or returns `None` if the path does not exist. Fails if the path holds
/// anything else, which a save must not replace.
fn open_ours(path: &Path) -> anyhow::Result<Option<File>> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        // Check the kind first, because opening a device can have side effects.
        metadata => check_kind(&metadata?)?,
    }
    let mut file = open(path, &options())?;
    check_ours(path, &mut file)?;
    Ok(Some(file))
}

fn check_kind(metadata: &Metadata) -> anyhow::Result<()> {
    ensure!(!metadata.is_symlink(), "it is a symbolic link; name the file that it points to");
    ensure!(!metadata.is_dir(), "it is a directory; name a file in it");
    ensure!(metadata.is_file(), "it is not a regular file");
    Ok(())
}

fn check_ours(path: &Path, file: &mut File) -> anyhow::Result<()> {
    let metadata = file.metadata()?;
    check_kind(&metadata)?;
    let mut start = Vec::new();
    file.take(HEADER_BYTES as u64).read_to_end(&mut start)?;
    ensure!(
        format::is_ours(&start),
        "it is not an ebbcache restart file and will not be overwritten; move it away or name \
         another (a memory file of memcached's cannot be loaded)"
    );
    check_owner(path, &metadata)?;
    Ok(file.rewind()?)
}

/// Refuses another user's file. In a shared folder, that user could otherwise choose what the cache
/// holds.
fn check_owner(path: &Path, metadata: &Metadata) -> anyhow::Result<()> {
    let user = metadata.uid();
    ensure!(user == 0 || owner::is_own(path, metadata), "it belongs to another user ({user})");
    Ok(())
}

/// Whether `path` still names this open file.
fn is_at(file: &File, path: &Path) -> bool {
    let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
    let there = fs::symlink_metadata(path).map(identity);
    file.metadata().is_ok_and(|own| there.is_ok_and(|there| there == identity(own)))
}

/// Syncs the folder that holds `path`, so that a rename or a removal survives a power cut.
fn sync_folder(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}
