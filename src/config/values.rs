//! Parsers for the values of flags.
//!
//! Each trims its input, because Helm charts pass a flag and its value as one word: `"-m 8192"`.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{EnumValueParser, PossibleValue, TypedValueParser};
use clap::{Arg, Command, ValueEnum};

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;
pub(super) const GIB: usize = 1 << 30;

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

/// A count of bytes with a suffix of k, m or g. A bare number counts `bare_unit`s.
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
        "k" | "kb" => KIB,
        "m" | "mb" => MIB,
        "g" | "gb" => GIB,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(unit)
}

/// `bytes` as a user would write it in a flag.
pub(super) fn size_text(bytes: usize) -> String {
    let units = [(GIB, 'g'), (MIB, 'm'), (KIB, 'k')];
    match units.into_iter().find(|&(unit, _)| bytes.is_multiple_of(unit)) {
        Some((unit, suffix)) => format!("{}{suffix}", bytes / unit),
        None => bytes.to_string(),
    }
}

pub(super) fn path(text: &str) -> Result<PathBuf, String> {
    match text.trim_start() {
        "" => Err("expected the name of a file".into()),
        name => Ok(name.into()),
    }
}

pub(super) fn permissions(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.trim(), 8).ok().filter(|&mode| mode <= 0o7777);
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
        value: &std::ffi::OsStr,
    ) -> Result<T, clap::Error> {
        self.0.parse_ref(command, flag, value.to_string_lossy().trim().as_ref())
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        self.0.possible_values()
    }
}
