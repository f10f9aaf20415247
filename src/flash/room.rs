//! Fits the flash files into the free space of their volumes.
//!
//! The files on one volume are checked together. A `--flash` file must fit. An `ext_path` file
//! shrinks to the space that is left, because memcached starts with any size.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use nix::sys::statvfs::statvfs;

use super::file::{LEAST_BYTES, MIB, folder_of, refusal};
use crate::config::{Config, FlashFile};
use crate::sys::disk;

/// A file that has to shrink leaves the space divided by this free, for the file system and other
/// programs.
const HEADROOM_DIVISOR: u64 = 20;

/// A file's volume, and the space that the file takes there now.
struct DiskUsage {
    device: u64,
    allocated_bytes: u64,
    /// The free space on the volume. `None` if the file system does not report it.
    free_bytes: Option<u64>,
}

impl DiskUsage {
    /// A file that does not exist yet is on its folder's volume and takes no space.
    fn of(path: &Path) -> anyhow::Result<Self> {
        let (place, allocated_bytes) = match fs::metadata(path) {
            Ok(metadata) => (path, disk::allocated_bytes(&metadata)),
            Err(_) => (folder_of(path), 0),
        };
        let system = statvfs(place)?;
        let free_bytes = system.blocks_available().saturating_mul(system.fragment_size());
        let free_bytes = (system.blocks() > 0).then_some(free_bytes);
        Ok(Self { device: fs::metadata(place)?.dev(), allocated_bytes, free_bytes })
    }
}

/// A flash file, with the part of its size that is already allocated.
struct PlannedFile<'a> {
    file: &'a mut FlashFile,
    held_bytes: u64,
}

impl PlannedFile<'_> {
    fn missing_bytes(&self) -> u64 {
        self.file.bytes - self.held_bytes
    }
}

/// The space to leave for the restart file, if it is on the same volume. It takes up to `-m` at
/// each shutdown.
#[derive(Clone, Copy, Default)]
struct RestartShare {
    held_bytes: u64,
    most_bytes: u64,
}

/// Returns the configured flash files with the sizes that they can have. Changes nothing on disk.
pub(super) fn fit(config: &Config) -> anyhow::Result<Vec<FlashFile>> {
    let mut files = config.flash.as_ref().map(|flash| flash.files.clone()).unwrap_or_default();
    let mut volumes = BTreeMap::<u64, (u64, Vec<PlannedFile>)>::new();
    for file in &mut files {
        let usage = DiskUsage::of(&file.path).with_context(|| refusal(file))?;
        if let Some(free_bytes) = usage.free_bytes {
            let entry = PlannedFile { held_bytes: usage.allocated_bytes.min(file.bytes), file };
            volumes.entry(usage.device).or_insert((free_bytes, Vec::new())).1.push(entry);
        }
    }
    let restart = config.cache.restart_file.as_deref().and_then(|path| DiskUsage::of(path).ok());
    for (device, (free_bytes, mut planned)) in volumes {
        let restart =
            restart.as_ref().filter(|file| file.device == device).map(|file| RestartShare {
                held_bytes: file.allocated_bytes,
                most_bytes: config.cache.memory_bytes as u64,
            });
        fit_on_volume(&mut planned, free_bytes, restart.unwrap_or_default())?;
    }
    Ok(files)
}

fn fit_on_volume(
    planned: &mut [PlannedFile],
    free_bytes: u64,
    restart: RestartShare,
) -> anyhow::Result<()> {
    if planned.iter().map(PlannedFile::missing_bytes).sum::<u64>() <= free_bytes {
        return Ok(());
    }
    let least_missing_bytes = |entry: &PlannedFile| match entry.file.is_ext_path {
        true => LEAST_BYTES.saturating_sub(entry.held_bytes),
        false => entry.missing_bytes(),
    };
    let mut needed_bytes = 0;
    for (number, entry) in planned.iter().enumerate() {
        needed_bytes += least_missing_bytes(entry);
        ensure!(
            needed_bytes <= free_bytes,
            "{}: too little space: {} {} MiB more, and {} MiB are free",
            refusal(entry.file),
            if number == 0 { "it needs" } else { "the flash files on its volume need" },
            needed_bytes.div_ceil(MIB),
            free_bytes / MIB,
        );
    }

    // Count the space that the server's own files already take, so that the next start arrives at
    // the same sizes.
    let held_bytes: u64 = planned.iter().map(|entry| entry.held_bytes).sum();
    let room_bytes = free_bytes + held_bytes + restart.held_bytes;
    let left_free_bytes = room_bytes / HEADROOM_DIVISOR
        + restart.most_bytes.min(room_bytes / 2).saturating_sub(restart.held_bytes);
    let spare_bytes = (free_bytes - needed_bytes).saturating_sub(left_free_bytes);
    let optional_bytes = |entry: &PlannedFile| entry.missing_bytes() - least_missing_bytes(entry);
    let all_optional_bytes: u64 = planned.iter().map(optional_bytes).sum();
    for entry in planned.iter_mut().filter(|entry| optional_bytes(entry) > 0) {
        let share_bytes = u128::from(spare_bytes) * u128::from(optional_bytes(entry))
            / u128::from(all_optional_bytes);
        let bytes = entry.held_bytes + least_missing_bytes(entry) + share_bytes as u64;
        log::warn!(
            "-o ext_path={} asks for {} MiB, which is more than its volume has room for; using {} MiB",
            entry.file.path.display(),
            entry.file.bytes / MIB,
            bytes / MIB,
        );
        entry.file.bytes = bytes / MIB * MIB;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each file is (is an `ext_path`, requested size, allocated size). All sizes are in MiB.
    fn sizes(
        files: &[(bool, u64, u64)],
        free: u64,
        restart: (u64, u64),
    ) -> anyhow::Result<Vec<u64>> {
        let file = |&(is_ext_path, mib, _): &(bool, u64, u64)| FlashFile {
            path: "file".into(),
            bytes: mib * MIB,
            is_ext_path,
            is_buffered: true,
        };
        let mut given: Vec<_> = files.iter().map(file).collect();
        let entry = |(file, &(_, _, held))| PlannedFile { file, held_bytes: held * MIB };
        let mut planned: Vec<_> = given.iter_mut().zip(files).map(entry).collect();
        let restart = RestartShare { held_bytes: restart.0 * MIB, most_bytes: restart.1 * MIB };
        fit_on_volume(&mut planned, free * MIB, restart)?;
        Ok(given.iter().map(|file| file.bytes / MIB).collect())
    }

    #[test]
    fn only_the_missing_part_of_a_file_needs_free_space() {
        assert_eq!(sizes(&[(false, 600, 600), (true, 400, 300)], 100, (0, 0)).unwrap(), [600, 400]);
    }

    #[test]
    fn files_that_fit_only_one_at_a_time_are_refused() {
        let error = sizes(&[(false, 600, 0); 2], 1000, (0, 0)).unwrap_err().to_string();
        assert!(error.contains("on its volume need 1200 MiB more, and 1000 MiB"), "{error}");
        assert!(sizes(&[(true, 600, 0)], 7, (0, 0)).is_err());
    }

    #[test]
    fn ext_paths_share_what_the_other_files_leave() {
        let files = [(true, 1008, 0), (false, 334, 0), (true, 2008, 0)];
        assert_eq!(sizes(&files, 1000, (0, 0)).unwrap(), [208, 334, 408]);
    }

    #[test]
    fn a_shrunken_file_leaves_room_for_the_restart_file_and_keeps_its_size() {
        assert_eq!(sizes(&[(true, 5000, 0)], 1000, (0, 200)).unwrap(), [750]);
        for (saved, free) in [(0, 250), (120, 130), (200, 50), (200, 0)] {
            assert_eq!(sizes(&[(true, 5000, 750)], free, (saved, 200)).unwrap(), [750]);
        }
    }
}
