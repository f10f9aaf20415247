//! `--flash`, and memcached's `-o ext_*` options.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::ensure;

use super::settings::{FlashFile, FlashOptions};
use super::values::{self, GIB, MIB, number, size, size_text};

const LEAST_FILE_BYTES: usize = 8 * MIB;
/// All that a stub can point into.
const MOST_BYTES: usize = 65_536 * GIB;
const LEAST_MEMORY_BYTES: usize = 8 * MIB;
/// Each reader has a buffer, and together they get an eighth of the memory at most.
const MEMORY_BYTES_PER_READER: usize = MIB;
/// What memcached keeps a file for. Here every file takes every kind of value.
const PURPOSES: [&str; 6] = ["default", "compact", "lowttl", "chunked", "coldcompact", "old"];

/// They tune what ebbcache works out for itself.
pub(super) const WITHOUT_EFFECT: &[&str] = &[
    "ext_compact_under",
    "ext_drop_under",
    "ext_drop_unread",
    "ext_io_depth",
    "ext_item_age",
    "ext_low_ttl",
    "ext_max_sleep",
    "ext_page_size",
    "ext_wbuf_size",
];

/// `FILE:SIZE`
pub(super) fn file(text: impl AsRef<OsStr>) -> Result<FlashFile, String> {
    let text = text.as_ref().as_bytes();
    let colon =
        memchr::memrchr(b':', text).ok_or("expected FILE:SIZE, such as /data/cache:100g")?;
    let bytes =
        size(MIB, LEAST_FILE_BYTES..=MOST_BYTES)(&String::from_utf8_lossy(&text[colon + 1..]))?;
    let path = values::path(OsStr::from_bytes(&text[..colon]))?;
    Ok(FlashFile { path, bytes: bytes as u64, takes_over: false })
}

#[derive(Debug, Default)]
pub(super) struct FlashChoices {
    files: Vec<FlashFile>,
    least_item_bytes: usize,
    readers: Option<usize>,
    most_compacted_share: Option<f64>,
    stays_on_flash: bool,
    /// The names of the options other than `ext_path`.
    pub(super) given: Vec<String>,
}

impl FlashChoices {
    /// False for an unknown name.
    pub(super) fn apply(&mut self, name: &str, value: &str) -> Result<bool, String> {
        match name {
            "ext_path" => {
                let without_purpose =
                    value.rsplit_once(':').filter(|(_, last)| PURPOSES.contains(last));
                let file = file(without_purpose.map_or(value, |(start, _)| start))?;
                self.files.push(FlashFile { takes_over: true, ..file });
                return Ok(true);
            }
            "ext_item_size" => self.least_item_bytes = size(1, 0..=4 * GIB)(value)?,
            "ext_threads" => self.readers = Some(number(1..=1024)(value)?),
            "ext_max_frag" => self.most_compacted_share = Some(number(0.0..=1.0)(value)?),
            "ext_recache_rate" => self.stays_on_flash = number(0..=u32::MAX)(value)? == 0,
            _ => return Ok(false),
        }
        self.given.push(name.into());
        Ok(true)
    }

    /// `plain` are the files of `--flash`. `None` if there is no file at all.
    pub(super) fn options(
        &self,
        plain: &[FlashFile],
        is_buffered: bool,
        (memory_bytes, workers): (usize, usize),
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<Option<FlashOptions>> {
        let files = [plain, &self.files].concat();
        if files.is_empty() {
            return Ok(None);
        }
        let total_bytes: u64 = files.iter().map(|file| file.bytes).sum();
        ensure!(
            total_bytes <= MOST_BYTES as u64,
            "the flash files may take {} in all",
            size_text(MOST_BYTES)
        );
        ensure!(
            memory_bytes >= LEAST_MEMORY_BYTES,
            "a flash file needs -m {} or more",
            LEAST_MEMORY_BYTES / MIB
        );
        let most_readers = memory_bytes / MEMORY_BYTES_PER_READER;
        if self.readers.is_some_and(|readers| readers > most_readers) {
            warnings.push(format!("-m leaves room for only {most_readers} of -o ext_threads"));
        }
        let usual_readers = (most_readers / 16).clamp(4, workers.max(16));
        Ok(Some(FlashOptions {
            files,
            is_buffered,
            least_item_bytes: self.least_item_bytes,
            readers: self.readers.unwrap_or(usual_readers).min(most_readers),
            // Compacting a full segment would never end.
            most_compacted_share: self.most_compacted_share.unwrap_or(0.8).min(0.95),
            returns_to_ram: !self.stays_on_flash,
        }))
    }
}
