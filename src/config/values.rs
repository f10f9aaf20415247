//! Parsers for the values of flags.
//!
//! Each trims its input, because Helm charts pass a flag and its value as one word: `"-m 8192"`.

use std::ffi::OsStr;
use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{EnumValueParser, OsStringValueParser, PossibleValue, TypedValueParser};
use clap::{Arg, Command, ValueEnum};

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;
pub(super) const GIB: usize = 1 << 30;
pub(super) const MOST_MEMORY_BYTES: usize = 4096 * GIB;

/// Parses a number in `range`. An integer may be written as `1024.0` or `2e6`, as templates often
/// produce.
pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let text = ungrouped(text.trim());
        let number = text.parse().ok().or_else(|| decimal(&text)?.to_string().parse().ok());
        let number = number.filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

fn decimal(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// `10,000` and `10_000` without their separators. Any other text stays as it is.
fn ungrouped(text: &str) -> String {
    let mut groups = text.split([',', '_']);
    let is_grouped = groups.next().is_some_and(|first| (1..=3).contains(&first.len()))
        && groups.all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()));
    if is_grouped { text.replace([',', '_'], "") } else { text.into() }
}

/// Each way to split `text` into a leading number, with or without its unit or fraction, and the
/// rest. The longest number comes first.
pub(super) fn numeric_starts(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let cuts = text.char_indices().rev().map(|(at, _)| text.split_at(at));
    cuts.filter(|(start, rest)| {
        let ends_run = |is_in_run: fn(char) -> bool| {
            start.ends_with(is_in_run) && !rest.starts_with(is_in_run)
        };
        ends_run(|last| last.is_ascii_digit())
            || ends_run(|last| last.is_ascii_alphabetic())
            || start.ends_with('%')
    })
}

/// Parses a size with a unit such as k, MB or Gi, all of them powers of two. A number without a
/// unit is multiplied by `bare_unit`.
pub(super) fn size(
    bare_unit: usize,
    range: RangeInclusive<usize>,
) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| {
        bytes(text.trim(), bare_unit).filter(|bytes| range.contains(bytes)).ok_or_else(|| {
            let (least, most) = (size_text(*range.start()), size_text(*range.end()));
            format!("expected a size from {least} to {most}")
        })
    }
}

fn bytes(text: &str, bare_unit: usize) -> Option<usize> {
    let digits = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" => bare_unit,
        "b" => 1,
        "k" | "kb" | "ki" | "kib" => KIB,
        "m" | "mb" | "mi" | "mib" => MIB,
        "g" | "gb" | "gi" | "gib" => GIB,
        "t" | "tb" | "ti" | "tib" => 1024 * GIB,
        "p" | "pb" | "pi" | "pib" => MIB * GIB,
        _ => return None,
    };
    // The cast saturates to 0 or `usize::MAX`. The caller checks the range.
    Some((decimal(&ungrouped(digits.trim_end()))? * unit as f64) as usize)
}

/// `bytes` as a user would write it in a flag.
pub(super) fn size_text(bytes: usize) -> String {
    let units = [(GIB, 'g'), (MIB, 'm'), (KIB, 'k')];
    match units.into_iter().find(|&(unit, _)| bytes.is_multiple_of(unit)) {
        Some((unit, suffix)) => format!("{}{suffix}", bytes / unit),
        None => bytes.to_string(),
    }
}

pub(super) fn path(text: impl AsRef<OsStr>) -> Result<PathBuf, String> {
    match text.as_ref().as_bytes().trim_ascii_start() {
        [] => Err("expected the name of a file".into()),
        name => Ok(OsStr::from_bytes(name).into()),
    }
}

/// [`path`] as a clap parser, which also accepts names that are not UTF-8.
pub(super) fn file() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().try_map(path)
}

pub(super) fn permissions(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.trim().trim_start_matches("0o"), 8)
        .ok()
        .filter(|&mode| mode <= 0o7777);
    mode.map(|mode| mode & 0o777).ok_or_else(|| "expected octal permissions, such as 770".into())
}

pub(super) fn delimiter(text: &str) -> Result<u8, String> {
    match text.trim().as_bytes() {
        &[byte] if byte.is_ascii_graphic() => Ok(byte),
        _ => Err("expected one printable ASCII character".into()),
    }
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let expected = "expected HOST:PORT, such as 127.0.0.1:9150";
    let mut found = text.trim().to_socket_addrs().map_err(|why| format!("{expected} ({why})"))?;
    found.next().ok_or_else(|| expected.into())
}

/// clap's parser for the names of an enum, after trimming.
#[derive(Clone)]
pub(super) struct Choice<T: ValueEnum + Send + Sync + 'static>(EnumValueParser<T>);

pub(super) fn choice<T: ValueEnum + Send + Sync + 'static>() -> Choice<T> {
    Choice(EnumValueParser::new())
}

impl<T: ValueEnum + Send + Sync + 'static> TypedValueParser for Choice<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        self.0.parse_ref(command, flag, value.to_string_lossy().trim().as_ref())
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        self.0.possible_values()
    }
}
