//! Opens one flash file and reserves its space, without overwriting a foreign file unless
//! `ext_path` names it.

use std::fs::{self, Metadata, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use nix::unistd::{AccessFlags, access};
use parking_lot::Mutex;

use super::header::{FlashHeader, HEADER_BYTES, HeaderPage};
use crate::config::FlashFile;
use crate::sys::aio::FileRead;
use crate::sys::{disk, owner};

pub(super) const MIB: u64 = 1 << 20;
/// The smallest file that the flags allow.
pub(super) const LEAST_BYTES: u64 = 8 * MIB;
const PRIVATE: u32 = 0o600;
/// The smallest alignment that direct I/O allows on any disk.
const SECTOR_BYTES: usize = 512;

const IN_USE: &str = "another server is using it, or it is named twice";

/// A file's device and inode.
pub(crate) type FileIdentity = (u64, u64);

/// An open, locked flash file. Dropping it before [`begin_run`](Self::begin_run) means that
/// start-up has failed, and frees the disk space that was reserved for it.
pub(super) struct File {
    file: fs::File,
    pub(super) path: PathBuf,
    pub(super) bytes: u64,
    pub(super) read_alignment_bytes: usize,
    header: Mutex<Option<FlashHeader>>,
    rollback: Mutex<Option<Rollback>>,
}

/// How a failed start undoes its allocation.
#[derive(Clone, Copy)]
enum Rollback {
    Remove,
    Truncate { bytes: u64 },
}

/// The start of an error message about this file.
pub(super) fn refusal(given: &FlashFile) -> String {
    let flag = if given.is_ext_path { "-o ext_path=" } else { "--flash " };
    format!("cannot use {flag}{}", given.path.display())
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Checks the file's kind, owner and header, and changes nothing. `room` checks the free space.
pub(super) fn check(given: &FlashFile) -> anyhow::Result<()> {
    check_quietly(given).with_context(|| refusal(given))
}

fn check_quietly(given: &FlashFile) -> anyhow::Result<()> {
    match fs::metadata(&given.path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let folder = folder_of(&given.path);
            access(folder, AccessFlags::W_OK | AccessFlags::X_OK)
                .with_context(|| format!("no file can be made in {}", folder.display()))
        }
        metadata => {
            // Check the kind first, because opening a device can have side effects.
            check_kind_and_owner(given, &metadata?)?;
            read_header(&options().open(&given.path)?, given).map(drop)
        }
    }
}

/// Returns whether the file is the server's own. Only `ext_path` may name another user's file,
/// since that user could read the cached values and choose them.
fn check_kind_and_owner(given: &FlashFile, metadata: &Metadata) -> anyhow::Result<bool> {
    ensure!(!metadata.is_dir(), "it is a directory; name a file in it");
    ensure!(metadata.is_file(), "it is not a regular file");
    let is_own = owner::is_own(&given.path, metadata);
    ensure!(
        is_own || given.is_ext_path,
        "it belongs to another user ({}); remove it",
        metadata.uid()
    );
    Ok(is_own)
}

fn options() -> fs::OpenOptions {
    let mut options = fs::File::options();
    options.read(true).write(true).mode(PRIVATE);
    options
}

fn read_header(file: &fs::File, given: &FlashFile) -> anyhow::Result<Option<FlashHeader>> {
    let mut page = HeaderPage::BLANK;
    let bytes = io::copy(&mut file.take(HEADER_BYTES as u64), &mut page.0.as_mut_slice())?;
    ensure!(
        bytes == 0 || page.is_ours() || given.is_ext_path,
        "it is not an ebbcache flash file and will not be overwritten; move it away or name another"
    );
    Ok(FlashHeader::read(&page))
}

impl File {
    /// `may_be_restored` says that there is a restart file, which may refer to values in this one.
    /// A file in `locked` is left to the lock of the process that this one replaces.
    pub(super) fn open(
        given: &FlashFile,
        may_be_restored: bool,
        locked: &[FileIdentity],
    ) -> anyhow::Result<Self> {
        Self::claim(given, may_be_restored, locked).with_context(|| refusal(given))
    }

    fn claim(
        given: &FlashFile,
        may_be_restored: bool,
        locked: &[FileIdentity],
    ) -> anyhow::Result<Self> {
        let (file, is_new) = match options().create_new(true).open(&given.path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                (options().create(true).open(&given.path)?, false)
            }
            created => (created?, true),
        };
        let metadata = file.metadata()?;
        ensure!(
            disk::try_lock(&file)? || locked.contains(&(metadata.dev(), metadata.ino())),
            IN_USE
        );
        let is_own = check_kind_and_owner(given, &metadata)?;
        let header = read_header(&file, given)?;
        let mut claimed = Self {
            file,
            path: given.path.clone(),
            bytes: given.bytes,
            read_alignment_bytes: 1,
            header: header.into(),
            rollback: is_new.then_some(Rollback::Remove).into(),
        };
        claimed.make_private(&metadata, is_own);
        claimed.prepare(may_be_restored)?;
        let bytes_before = claimed.file.metadata()?.len();
        claimed.rollback.get_mut().get_or_insert(Rollback::Truncate { bytes: bytes_before });
        claimed.reserve(given.is_ext_path, bytes_before).context("cannot make it that large")?;
        claimed.choose_io(given.is_buffered)?;
        Ok(claimed)
    }

    /// Sets mode 0600, or warns. Some volumes force one mode on every file, and the server must
    /// still start on them.
    fn make_private(&self, metadata: &Metadata, is_own: bool) {
        let name = self.path.display();
        if !is_own {
            let owner = metadata.uid();
            log::warn!(
                "{name} belongs to another user ({owner}), who can read and change its values"
            );
        } else if metadata.mode() & 0o777 != PRIVATE
            && let Err(error) = self.file.set_permissions(Permissions::from_mode(PRIVATE))
        {
            log::warn!("cannot make {name} private, so other users may read its values: {error}");
        }
    }

    /// Writes a header if the file has no usable one, and turns copy-on-write off. With
    /// copy-on-write, each rewrite takes new blocks until the volume is full. It can be turned off
    /// only while the file is empty, so it stays on if a restart file may need the contents.
    fn prepare(&self, may_be_restored: bool) -> io::Result<()> {
        let name = self.path.display();
        let header = self.header();
        let is_copied = disk::is_copy_on_write(&self.file);
        if header.is_some() && (may_be_restored || !is_copied) {
            if is_copied {
                log::warn!(
                    "{name} is copy-on-write, so it may fill its volume. The next start without a \
                     restart file, or without this file, corrects that"
                );
            }
            return Ok(());
        }
        self.file.set_len(0)?;
        *self.header.lock() = None;
        if is_copied && let Err(error) = disk::disable_copy_on_write(&self.file) {
            log::warn!("{name} stays copy-on-write, so it may fill its volume: {error}");
        }
        // Even if start-up fails from here, the next start recognises the file as ebbcache's.
        self.file.write_all_at(&FlashHeader::default().to_page().0, 0)
    }

    /// Allocates the file's blocks. A quota or a file size limit can refuse this although the
    /// volume has free space. If `may_shrink` is set, smaller sizes are then tried until one is
    /// accepted.
    fn reserve(&mut self, may_shrink: bool, bytes_before: u64) -> io::Result<()> {
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let (wanted_bytes, mut first_error) = (self.bytes, None);
        while let Err(error) = disk::reserve(&self.file, self.bytes) {
            let is_too_large = matches!(error.kind(), FileTooLarge | QuotaExceeded | StorageFull);
            if !may_shrink || !is_too_large || self.bytes == LEAST_BYTES {
                return Err(error);
            }
            self.file.set_len(bytes_before)?;
            self.bytes = (self.bytes / 8 * 7 / MIB * MIB).max(LEAST_BYTES);
            first_error.get_or_insert(error);
        }
        if let Some(error) = first_error {
            let (name, wanted, got) = (self.path.display(), wanted_bytes / MIB, self.bytes / MIB);
            log::warn!("-o ext_path={name} cannot have {wanted} MiB ({error}); using {got} MiB");
        }
        Ok(())
    }

    fn choose_io(&mut self, is_buffered: bool) -> io::Result<()> {
        let name = self.path.display();
        if !is_buffered && let Some(bytes) = direct_alignment(&self.file) {
            self.read_alignment_bytes = bytes;
            return Ok(());
        }
        if disk::is_in_memory(&self.file) {
            log::warn!("{name} is on a RAM disk, so all of it takes memory on top of -m");
        } else if !is_buffered {
            log::warn!(
                "{name} has no direct I/O, so the system will cache parts of it on top of -m"
            );
        }
        disk::set_direct(&self.file, false)
    }

    pub(super) fn identity(&self) -> io::Result<FileIdentity> {
        self.file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
    }

    pub(super) fn lock(&self) -> anyhow::Result<()> {
        ensure!(disk::try_lock(&self.file)?, IN_USE);
        Ok(())
    }

    pub(super) fn unlock(&self) {
        // If this fails, the lock ends with the process.
        _ = disk::unlock(&self.file);
    }

    pub(super) fn header(&self) -> Option<FlashHeader> {
        *self.header.lock()
    }

    /// The file's size without its header.
    pub(super) fn log_bytes(&self) -> u64 {
        self.bytes - HEADER_BYTES as u64
    }

    /// Writes a header with a new run id, so that no earlier restart file matches this file.
    pub(super) fn begin_run(&self, segment_bytes: usize) -> io::Result<()> {
        let header = FlashHeader { run: RandomState::new().hash_one(&self.path), segment_bytes };
        self.file.write_all_at(&header.to_page().0, 0)?;
        *self.header.lock() = Some(header);
        *self.rollback.lock() = None;
        self.file.set_len(self.bytes)?;
        self.sync()
    }

    /// `offset` counts from the first segment.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, HEADER_BYTES as u64 + offset)
    }

    pub(super) fn is_direct(&self) -> bool {
        self.read_alignment_bytes > 1
    }

    pub(super) fn read_cached(&self, offset: u64, buffers: [&mut [u8]; 2]) -> bool {
        !self.is_direct() && disk::read_cached(&self.file, HEADER_BYTES as u64 + offset, buffers)
    }

    pub(super) fn describe_read<'a>(&'a self, offset: u64, buffer: &'a mut [u8]) -> FileRead<'a> {
        FileRead { file: self.file.as_fd(), offset: HEADER_BYTES as u64 + offset, buffer }
    }

    pub(super) fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        disk::write_all_at(&self.file, slices, HEADER_BYTES as u64 + offset)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let outcome = match *self.rollback.get_mut() {
            None => Ok(()),
            Some(Rollback::Remove) => fs::remove_file(&self.path),
            Some(Rollback::Truncate { bytes }) => self.file.set_len(bytes),
        };
        if let Err(error) = outcome {
            log::warn!("cannot give back the space of {}: {error}", self.path.display());
        }
    }
}

/// Turns direct I/O on, and finds the smallest alignment at which reads succeed. `None` if the file
/// system refuses direct I/O, or would accept it and use the page cache anyway.
fn direct_alignment(file: &fs::File) -> Option<usize> {
    let least_bytes = disk::least_direct_alignment(file)?;
    disk::set_direct(file, true).ok()?;
    let mut page = HeaderPage::BLANK;
    [SECTOR_BYTES, HEADER_BYTES].into_iter().filter(|&bytes| bytes >= least_bytes).find(|&bytes| {
        file.read_exact_at(&mut page.0[..bytes], (HEADER_BYTES - bytes) as u64).is_ok()
    })
}
