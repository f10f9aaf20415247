//! `--flash`, and memcached's `-o ext_*` options.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::ensure;

use super::settings::{FlashFile, FlashOptions};
use super::values::{self, GIB, MIB, number, size, size_text};

const LEAST_FILE_BYTES: usize = 8 * MIB;
/// The largest total size that a stub can address.
const MOST_BYTES: usize = 65_536 * GIB;
const LEAST_MEMORY_BYTES: usize = 8 * MIB;
/// Each reader has a buffer, and together they get an eighth of the memory at most.
const MEMORY_BYTES_PER_READER: usize = MIB;
/// The purposes that memcached's `ext_path` accepts. ebbcache ignores them, and stores any value in
/// any file.
const PURPOSES: [&str; 6] = ["default", "compact", "lowttl", "chunked", "coldcompact", "old"];
const EXPECTED_FILE: &str = "expected FILE:SIZE, such as /data/cache:100g";

/// Options that are accepted and ignored, because ebbcache chooses these settings itself.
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
    let colon = memchr::memrchr(b':', text).ok_or(EXPECTED_FILE)?;
    let bytes =
        size(MIB, LEAST_FILE_BYTES..=MOST_BYTES)(&String::from_utf8_lossy(&text[colon + 1..]))?;
    let path = values::path(OsStr::from_bytes(&text[..colon]))?;
    Ok(FlashFile { path, bytes: bytes as u64, is_ext_path: false, is_buffered: false })
}

/// `FILE:SIZE[:PURPOSE]`. The size is not yet checked against the limits of a flash file.
fn ext_path(text: &str) -> Result<FlashFile, String> {
    let any_size = size(MIB, MIB..=usize::MAX);
    // memcached skips empty fields, and ignores whatever follows the purpose.
    let fields: Vec<_> = text.split(':').filter(|field| !field.is_empty()).collect();
    let is_purpose = |field| PURPOSES.contains(field);
    let (path, size) = match fields[..] {
        [path, size] => (path, size),
        [path, size, ref purpose, ..] if any_size(size).is_ok() && is_purpose(purpose) => {
            (path, size)
        }
        // Unlike memcached, ebbcache allows colons in the file's name.
        _ => {
            let text = text.trim_end_matches(':');
            let without_purpose = text.rsplit_once(':').filter(|(_, last)| PURPOSES.contains(last));
            let text = without_purpose.map_or(text, |(start, _)| start);
            text.rsplit_once(':').ok_or(EXPECTED_FILE)?
        }
    };
    let bytes =
        any_size(size).map_err(|_| format!("expected a size such as 100g, not {size:?}"))?;
    let path = values::path(path)?;
    Ok(FlashFile { path, bytes: bytes as u64, is_ext_path: true, is_buffered: true })
}

/// Brings the size of each `ext_path` within the limits, since memcached starts with any size.
fn clamp_ext_paths(files: &mut [FlashFile], warnings: &mut Vec<String>) {
    let least_of =
        |file: &FlashFile| if file.is_ext_path { LEAST_FILE_BYTES as u64 } else { file.bytes };
    let mut spare_bytes = (MOST_BYTES as u64).saturating_sub(files.iter().map(least_of).sum());
    for file in files.iter_mut().filter(|file| file.is_ext_path) {
        let least_bytes = LEAST_FILE_BYTES as u64;
        let bytes = file.bytes.clamp(least_bytes, least_bytes + spare_bytes);
        spare_bytes -= bytes - least_bytes;
        if bytes != file.bytes {
            warnings.push(format!(
                "the size of -o ext_path={} is read as {}: a flash file takes at least {}, and all \
                 of them together at most {}",
                file.path.display(),
                size_text(bytes as usize),
                size_text(LEAST_FILE_BYTES),
                size_text(MOST_BYTES),
            ));
            file.bytes = bytes;
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct FlashChoices {
    files: Vec<FlashFile>,
    least_item_bytes: usize,
    readers: Option<usize>,
    most_compacted_share: Option<f64>,
    recache_rate: Option<u32>,
    /// The names of the options other than `ext_path`.
    pub(super) given: Vec<String>,
}

impl FlashChoices {
    /// Applies one `-o` option. Returns false if it is not a flash option.
    pub(super) fn apply(&mut self, name: &str, value: &str) -> Result<bool, String> {
        match name {
            "ext_path" => {
                self.files.push(ext_path(value)?);
                return Ok(true);
            }
            "ext_item_size" => self.least_item_bytes = size(1, 0..=4 * GIB)(value)?,
            "ext_threads" => self.readers = Some(number(1..=1024)(value)?),
            "ext_max_frag" => self.most_compacted_share = Some(number(0.0..=1.0)(value)?),
            "ext_recache_rate" => self.recache_rate = Some(number(0..=u32::MAX)(value)?),
            _ => return Ok(false),
        }
        self.given.push(name.into());
        Ok(true)
    }

    /// `plain` are the files of `--flash`. `is_buffered` overrides each file's default. Returns
    /// `None` if there is no file at all.
    pub(super) fn options(
        &self,
        plain: &[FlashFile],
        is_buffered: Option<bool>,
        (memory_bytes, workers): (usize, usize),
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<Option<FlashOptions>> {
        let mut files = [plain, &self.files].concat();
        if files.is_empty() {
            return Ok(None);
        }
        clamp_ext_paths(&mut files, warnings);
        for file in &mut files {
            file.is_buffered = is_buffered.unwrap_or(file.is_buffered);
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
            is_buffered: files.iter().any(|file| file.is_buffered),
            files,
            least_item_bytes: self.least_item_bytes,
            readers: self.readers.unwrap_or(usual_readers).min(most_readers),
            most_compacted_share: self.most_compacted_share.unwrap_or(0.8),
            // memcached's default.
            recache_rate: self.recache_rate.unwrap_or(2000),
        }))
    }
}
