//! `--config`: Debian's `/etc/memcached.conf`.
//!
//! Debian's start script strips the comments and passes the other lines to a shell, so quotes and
//! backslashes follow the shell's rules.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Command, FromArgMatches};

use super::flags::CommandLine;
use super::kept_files;
use super::launch::{self, Repaired};
use super::text::text_lines;
use super::{validate, values};

const MAX_FILE_BYTES: usize = values::MIB;
/// Flags that the file may not contain. Most of them make the process exit instead of serving.
const ONLY_ON_THE_COMMAND_LINE: [&str; 6] =
    ["--config", "--check", "--help", "--version", "--license", "--generate"];

/// A command line in which each `--config` has been replaced by the flags of its file.
#[derive(Default)]
pub(super) struct Expanded {
    pub(super) words: Vec<OsString>,
    pub(super) warnings: Vec<String>,
    pub(super) log_file: Option<PathBuf>,
}

pub(super) fn expand(command: &Command, line: Repaired) -> anyhow::Result<Expanded> {
    let mut all = Expanded { warnings: line.warnings, ..Expanded::default() };
    for (at, word) in line.words.iter().enumerate() {
        let Some(path) = value_of("--config", word).and_then(|name| values::path(name).ok()) else {
            all.words.push(word.clone());
            continue;
        };
        let mut file = read(command, &path)
            .with_context(|| format!("cannot use --config {}", path.display()))?;
        // `-l` is cumulative, so drop the file's addresses if a later `-l` is given. Otherwise the
        // command line could never narrow them.
        let is_listen = |word: &OsString| value_of("--listen", word).is_some();
        if line.words[at..].iter().any(is_listen) {
            file.words.retain(|word| !is_listen(word));
        }
        all.words.extend(file.words);
        all.warnings.extend(file.warnings);
        all.log_file = file.log_file.or(all.log_file);
    }
    Ok(all)
}

fn value_of<'a>(flag: &str, word: &'a OsStr) -> Option<&'a OsStr> {
    word.as_bytes().strip_prefix(flag.as_bytes())?.strip_prefix(b"=").map(OsStr::from_bytes)
}

fn read(command: &Command, path: &Path) -> anyhow::Result<Expanded> {
    let bytes = kept_files::read(path, MAX_FILE_BYTES + 1)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, "it is larger than 1 MiB");
    let mut file = Expanded::default();
    for line in text_lines(&bytes)? {
        let place = format!("line {}", line.number);
        ensure!(!line.bytes.contains(&0), "{place}: it holds a NUL byte; save the file as UTF-8");
        let text = before_comment(&line.bytes).trim_ascii();
        if text.starts_with(b"-") {
            let options = options(command, text).with_context(|| place.clone())?;
            let locate = |warning| format!("{}, {place}: {warning}", path.display());
            file.warnings.extend(options.warnings.into_iter().map(locate));
            file.words.extend(options.words);
        } else if !text.is_empty() {
            file.log_file = Some(log_file(text).context(place)?);
        }
    }
    Ok(file)
}

fn before_comment(line: &[u8]) -> &[u8] {
    let start = memchr::memchr_iter(b'#', line).find(|&at| !line[..at].ends_with(b"\\"));
    &line[..start.unwrap_or(line.len())]
}

fn log_file(text: &[u8]) -> anyhow::Result<PathBuf> {
    let name_bytes = text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len());
    let (name, rest) = text.split_at(name_bytes);
    ensure!(
        name == b"logfile",
        "expected an option such as `-m 64`, or `logfile FILE`, but found {:?}",
        String::from_utf8_lossy(name)
    );
    values::path(OsStr::from_bytes(rest)).map_err(|why| anyhow!("logfile: {why}"))
}

/// Parses and validates one line of the file on its own, so that an error can name the line's
/// number.
fn options(command: &Command, text: &[u8]) -> anyhow::Result<Repaired> {
    // Debian's script skips the whole of a line that starts with `-d` or `-h`.
    if let [b'-', b'd' | b'h', rest @ ..] = text {
        let warning = || format!("ignoring all of {:?}", String::from_utf8_lossy(text));
        let warnings = (!rest.is_empty()).then(warning).into_iter().collect();
        return Ok(Repaired { words: Vec::new(), warnings });
    }
    let mut line = launch::repair(command, shell_words(text)?)?;
    line.words.retain(|word| word != "--daemon");
    for flag in ONLY_ON_THE_COMMAND_LINE {
        let is_given = |word: &OsString| word == flag || value_of(flag, word).is_some();
        ensure!(!line.words.iter().any(is_given), "{flag} belongs on the command line");
    }
    let matches = command.clone().no_binary_name(true).try_get_matches_from(&line.words);
    let flags =
        matches.and_then(|matches| CommandLine::from_arg_matches(&matches)).map_err(cause)?;
    validate::each_alone(&flags)?;
    Ok(line)
}

fn shell_words(text: &[u8]) -> anyhow::Result<Vec<OsString>> {
    if has_substitution(text) {
        bail!("variables and commands are not expanded; write the value, or put it in '...'");
    }
    let words =
        shlex::bytes::split(text).context("a quote is not closed, or a \\ ends the line")?;
    Ok(words.into_iter().map(OsString::from_vec).collect())
}

/// Whether `text` has a variable or a command that a shell would expand.
fn has_substitution(text: &[u8]) -> bool {
    let (mut rest, mut quote) = (text, None);
    while let [byte, after @ ..] = rest {
        rest = after;
        match (quote, byte, after.first()) {
            (Some(open), ..) if open == *byte => quote = None,
            (Some(b'\''), ..) => {}
            (None, b'\'' | b'"', _) => quote = Some(*byte),
            (_, b'\\', Some(_)) => rest = &after[1..],
            (_, b'`', _) => return true,
            (_, b'$', Some(next)) if next.is_ascii_alphabetic() || b"_({".contains(next) => {
                return true;
            }
            _ => {}
        }
    }
    false
}

/// The first paragraph of clap's error, without its usage hints, which apply only to the command
/// line.
fn cause(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    let lines = text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
    anyhow!(lines.map(str::trim).collect::<Vec<_>>().join(" "))
}
