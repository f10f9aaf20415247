//! One flash file, and the rules that keep other people's files safe from it.

use std::fs::{self, Metadata, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, Uid, access};
use parking_lot::Mutex;

use super::header::{HEADER_BYTES, Header, HeaderPage};
use crate::config::FlashFile;
use crate::sys::disk;

const PRIVATE: u32 = 0o600;
/// The finest alignment that direct I/O has on any disk.
const SECTOR_BYTES: usize = 512;

pub(super) struct File {
    file: fs::File,
    pub(super) path: PathBuf,
    bytes: u64,
    pub(super) read_alignment_bytes: usize,
    header: Mutex<Option<Header>>,
}

fn refusal(given: &FlashFile) -> String {
    let flag = if given.is_ext_path { "-o ext_path=" } else { "--flash " };
    format!("cannot use {flag}{}", given.path.display())
}

/// Whether the file may be used, and has room.
pub(super) fn check(given: &FlashFile) -> anyhow::Result<()> {
    check_quietly(given).with_context(|| refusal(given))
}

fn check_quietly(given: &FlashFile) -> anyhow::Result<()> {
    match fs::metadata(&given.path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let folder = given.path.parent().filter(|folder| !folder.as_os_str().is_empty());
            let folder = folder.unwrap_or(Path::new("."));
            access(folder, AccessFlags::W_OK | AccessFlags::X_OK)
                .with_context(|| format!("no file can be made in {}", folder.display()))?;
            check_room(folder, given.bytes)
        }
        metadata => {
            // Merely opening a device can have effects.
            let metadata = metadata?;
            check_kind_and_owner(&metadata)?;
            read_header(&options().open(&given.path)?, given)?;
            check_room(&given.path, given.bytes.saturating_sub(metadata.blocks() * 512))
        }
    }
}

fn check_kind_and_owner(metadata: &Metadata) -> anyhow::Result<()> {
    ensure!(!metadata.is_dir(), "it is a directory; name a file in it");
    ensure!(metadata.is_file(), "it is not a regular file");
    // Its owner could read the values, and choose them.
    let owner = Uid::from_raw(metadata.uid());
    ensure!(owner == Uid::effective(), "it belongs to another user ({owner}); remove it");
    Ok(())
}

fn check_room(path: &Path, missing_bytes: u64) -> anyhow::Result<()> {
    let system = statvfs(path)?;
    let free_bytes = system.blocks_available() as u128 * system.fragment_size() as u128;
    // Some file systems give no figures.
    ensure!(
        u128::from(missing_bytes) <= free_bytes || system.blocks() == 0,
        "too little space: it needs {} MiB more, and {} MiB are free",
        missing_bytes.div_ceil(1 << 20),
        free_bytes >> 20
    );
    Ok(())
}

fn options() -> fs::OpenOptions {
    let mut options = fs::File::options();
    options.read(true).write(true).mode(PRIVATE);
    options
}

fn read_header(file: &fs::File, given: &FlashFile) -> anyhow::Result<Option<Header>> {
    let mut page = HeaderPage::BLANK;
    let bytes = io::copy(&mut file.take(HEADER_BYTES as u64), &mut page.0.as_mut_slice())?;
    ensure!(
        bytes == 0 || page.is_ours() || given.is_ext_path,
        "it is not an ebbcache flash file and will not be overwritten; move it away or name another"
    );
    Ok(Header::read(&page))
}

impl File {
    pub(super) fn open(given: &FlashFile) -> anyhow::Result<Self> {
        Self::claim(given).with_context(|| refusal(given))
    }

    fn claim(given: &FlashFile) -> anyhow::Result<Self> {
        let file = options().create(true).open(&given.path)?;
        ensure!(disk::try_lock(&file)?, "another server is using it, or it is named twice");
        let metadata = file.metadata()?;
        check_kind_and_owner(&metadata)?;
        let header = read_header(&file, given)?;
        file.set_permissions(Permissions::from_mode(PRIVATE)).context("cannot make it private")?;
        if header.is_none() {
            // However the start ends, the next one knows the file as ours.
            file.write_all_at(&Header::default().to_page().0, 0)?;
        }
        if let Err(error) = disk::reserve(&file, given.bytes) {
            file.set_len(metadata.len())?;
            return Err(error).context("cannot make it that large");
        }
        let direct = if given.is_buffered { None } else { direct_alignment(&file) };
        if direct.is_none() {
            disk::set_direct(&file, false)?;
            if !given.is_buffered {
                log::warn!(
                    "{} has no direct I/O, so the system will cache parts of it on top of -m",
                    given.path.display()
                );
            }
        }
        let (path, bytes, header) = (given.path.clone(), given.bytes, header.into());
        Ok(Self { file, path, bytes, read_alignment_bytes: direct.unwrap_or(1), header })
    }

    pub(super) fn header(&self) -> Option<Header> {
        *self.header.lock()
    }

    /// What is left for segments.
    pub(super) fn log_bytes(&self) -> u64 {
        self.bytes - HEADER_BYTES as u64
    }

    pub(super) fn begin_run(&self, segment_bytes: usize) -> io::Result<()> {
        let header = Header { run: RandomState::new().hash_one(&self.path), segment_bytes };
        self.file.write_all_at(&header.to_page().0, 0)?;
        *self.header.lock() = Some(header);
        self.file.set_len(self.bytes)?;
        self.sync()
    }

    /// `offset` counts from the first segment.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, HEADER_BYTES as u64 + offset)
    }

    pub(super) fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        disk::write_all_at(&self.file, slices, HEADER_BYTES as u64 + offset)
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// Turns direct I/O on, and finds the finest alignment at which it reads.
fn direct_alignment(file: &fs::File) -> Option<usize> {
    disk::set_direct(file, true).ok()?;
    let mut page = HeaderPage::BLANK;
    [SECTOR_BYTES, HEADER_BYTES].into_iter().find(|&bytes| {
        file.read_exact_at(&mut page.0[..bytes], (HEADER_BYTES - bytes) as u64).is_ok()
    })
}
