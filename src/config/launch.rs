//! Repairs a command line that memcached would accept, so that clap can parse it.
//!
//! memcached skips stray words and reads numbers with `atoi`, so command lines in production
//! contain many mistakes. Each mistake is repaired or skipped here, with a warning whenever text is
//! dropped. Anything else is passed on for clap to refuse.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::bail;
use clap::{Arg, Command};

use super::values::{self, MIB, MOST_MEMORY_BYTES};

/// The letters of the flags that control who may connect or what a client may do. Text that looks
/// like one of these is never dropped.
const GUARDS: &str = "aBFlsSuWXYZ";
/// The flags whose value memcached reads up to the first character that is not part of a number.
const NUMBERS: &str = "bcfImnNpRtU";
/// The flags with which memcached starts when their value is empty, and that are safe to skip.
const MAY_BE_EMPTY: &str = "abpPU";
/// The flags with which memcached starts whatever their value, and that are safe to skip.
const MAY_BE_ANYTHING: &str = "bU";
/// The flags whose value is a path, which may contain spaces and dashes.
const PATHS: &str = "ePsY";

/// A repaired command line. Each word is one flag, with its value attached.
#[derive(Default)]
pub(super) struct Repaired {
    pub(super) words: Vec<OsString>,
    pub(super) warnings: Vec<String>,
}

/// `words` must not include the program's name.
pub(super) fn repair(
    command: &Command,
    words: impl IntoIterator<Item = OsString>,
) -> anyhow::Result<Repaired> {
    let unread = words.into_iter().map(OsString::into_vec).collect();
    let mut line = LineRepairer { command, unread, repaired: Repaired::default() };
    while let Some(word) = line.unread.pop_front() {
        match word.trim_ascii_start() {
            b"--" => {
                while let Some(word) = line.unread.pop_front() {
                    line.skip(&word)?;
                }
            }
            [b'-', b'-', rest @ ..] => line.read_long(rest),
            [b'-', letters @ ..] if !letters.is_empty() => line.read_short(letters)?,
            _ => line.skip(&word)?,
        }
    }
    Ok(line.repaired)
}

struct LineRepairer<'a> {
    command: &'a Command,
    unread: VecDeque<Vec<u8>>,
    repaired: Repaired,
}

impl<'a> LineRepairer<'a> {
    fn read_long(&mut self, text: &[u8]) {
        let (name, rest) = split_name(text);
        let Some(flag) = self.long(name) else { return self.pass([b"--", text].concat()) };
        match rest {
            [b'=', level @ ..] if is_one_of(flag, "v") => self.read_verbosity(level),
            [b'=', value @ ..] => self.read_attached(flag, value),
            _ if takes_value(flag) && rest.trim_ascii().is_empty() => self.read_detached(flag),
            _ if takes_value(flag) => self.read_attached(flag, rest),
            _ => {
                self.pass(spelling(flag));
                self.put_back(rest);
            }
        }
    }

    fn read_short(&mut self, mut letters: &[u8]) -> anyhow::Result<()> {
        while let [letter, rest @ ..] = letters {
            if letter.is_ascii_whitespace() {
                self.put_back(rest);
                break;
            }
            match (self.short(*letter), rest) {
                // clap would read this `-` as the start of a long flag, or as the end of all flags.
                (None, _) if *letter == b'-' => bail!("a group of flags has a - in it"),
                (None, _) => self.pass([b"-", letters].concat()),
                (Some(flag), _) if !takes_value(flag) => {
                    self.pass(spelling(flag));
                    letters = rest;
                    continue;
                }
                (Some(flag), []) => self.read_detached(flag),
                (Some(flag), [b'=', value @ ..]) if !value.is_empty() => {
                    self.read_attached(flag, value)
                }
                (Some(flag), value) => self.read_attached(flag, value),
            }
            break;
        }
        Ok(())
    }

    /// Reads a value from a word that may continue with more flags, as in `"-m 128 -I 4m"`.
    fn read_attached(&mut self, flag: &Arg, text: &[u8]) {
        let begins_flag = |&at: &usize| {
            text[at].is_ascii_whitespace()
                && self.ends_value_of(flag, split_word(&text[at + 1..]).0)
        };
        match (0..before_comment(text).len()).find(begins_flag) {
            Some(end) => {
                self.put_back(&text[end..]);
                self.set(flag, text[..end].trim_ascii_end());
            }
            None => self.set(flag, text),
        }
    }

    /// Whether `word` starts another flag, rather than continuing the value of `flag`.
    fn ends_value_of(&self, flag: &Arg, word: &[u8]) -> bool {
        // Never split the value of a flag that only ebbcache has, because it may be a pattern.
        let Some(next) = self.named_by(word).filter(|_| flag.get_short().is_some()) else {
            return false;
        };
        // Split paths and `-o` more cautiously: `a -backup` is a valid file name, and `ALL -aNULL`
        // a valid cipher list.
        let is_switch = |&letter: &u8| self.short(letter).is_some_and(|flag| !takes_value(flag));
        !is_one_of(flag, PATHS) && !is_one_of(flag, "o")
            || word.len() == 2
            || word.starts_with(b"--")
            || word[1..].iter().all(is_switch)
            || is_one_of(next, "Y")
    }

    /// Reads the flag's value from the next word.
    fn read_detached(&mut self, flag: &Arg) {
        match self.unread.pop_front() {
            None => self.pass(spelling(flag)),
            // The next word is a flag, so the value is missing, as when an unquoted shell variable
            // is unset.
            Some(word) if self.named_by(&word).is_some() => {
                self.unread.push_front(word);
                if is_one_of(flag, MAY_BE_EMPTY) {
                    self.set(flag, b"");
                } else {
                    self.pass(spelling(flag));
                }
            }
            Some(word) if is_one_of(flag, PATHS) => self.set(flag, &word),
            Some(word) => self.read_attached(flag, &word),
        }
    }

    fn read_verbosity(&mut self, text: &[u8]) {
        let (level, rest) = split_name(text);
        self.put_back(rest);
        let level = String::from_utf8_lossy(level);
        let count = level.parse::<u8>().unwrap_or_else(|_| {
            self.warn(format!("--verbose={level:?} is read as -v"));
            1
        });
        (0..count).for_each(|_| self.pass("-v"));
    }

    fn set(&mut self, flag: &Arg, value: &[u8]) {
        let text = String::from_utf8_lossy(value.trim_ascii());
        let name = flag.get_short().map_or(spelling(flag), |letter| format!("-{letter}"));
        let is_refused = || !accepts(flag, &text);
        let start = match flag.get_short() {
            Some('D') if is_refused() => text.split_at_checked(1),
            _ if is_one_of(flag, NUMBERS) && is_refused() => {
                values::numeric_starts(&text).find(|(start, _)| accepts(flag, start))
            }
            _ => None,
        };
        if let Some((start, dropped)) = start.filter(|(_, rest)| self.may_drop(flag, rest)) {
            self.warn(format!("{name} {text:?} is read as {start}, dropping {dropped:?}"));
            self.pass(format!("{}={start}", spelling(flag)));
        } else if text.is_empty() && is_one_of(flag, MAY_BE_EMPTY) {
            self.warn(format!("ignoring {name}, whose value is empty"));
        } else if is_one_of(flag, MAY_BE_ANYTHING) && is_refused() && self.may_drop(flag, &text) {
            self.warn(format!("ignoring {name} {text:?}, which is not a number in its range"));
        } else if is_one_of(flag, "m") && text.parse().is_ok_and(is_too_many_megabytes) {
            let most = values::size_text(MOST_MEMORY_BYTES);
            self.warn(format!("-m counts megabytes, so {text} is read as the most, {most}"));
            self.pass(format!("{}={most}", spelling(flag)));
        } else {
            self.pass([spelling(flag).as_bytes(), b"=", value].concat());
        }
    }

    /// Whether it is safe to drop `text` from the value of `flag`, with a warning.
    fn may_drop(&self, flag: &Arg, text: &str) -> bool {
        // `-I` is the one flag whose unit memcached reads, so `-I 1025m` must not become 1025
        // bytes.
        let letters =
            text.trim_start_matches(|letter: char| !letter.is_alphabetic() && letter != '#');
        let is_unit = is_one_of(flag, "I") && letters.starts_with(['k', 'm', 'g', 'K', 'M', 'G']);
        let uncommented = before_comment(text.as_bytes());
        // `-m 150%` is a share that is out of range, and not 150 megabytes.
        let is_share = is_one_of(flag, "m") && uncommented.contains(&b'%');
        let mut words = uncommented.split(u8::is_ascii_whitespace);
        !is_unit && !is_share && !words.any(|word| self.would_guard(&String::from_utf8_lossy(word)))
    }

    fn skip(&mut self, word: &[u8]) -> anyhow::Result<()> {
        let (stray, rest) = split_word(word.trim_ascii());
        self.put_back(rest);
        let stray = String::from_utf8_lossy(stray);
        if self.would_guard(&stray) {
            bail!(
                "the stray word {stray:?} would guard access, so it cannot be ignored; look for a \
                 space after a comma, a dash that is not a hyphen, or a --"
            );
        }
        self.warn(match &*stray {
            "" => "ignoring an empty argument".into(),
            _ => format!("ignoring the stray word {stray:?}"),
        });
        Ok(())
    }

    /// Whether a stray word looks like an access-control flag or a TLS option. Ignoring it could
    /// leave the server more open than intended.
    fn would_guard(&self, word: &str) -> bool {
        // A word processor may have replaced the hyphens with dashes.
        let name = word.trim_start_matches(['-', '\u{2010}', '\u{2011}', '–', '—', '−']).as_bytes();
        let mut group = name.iter().map_while(|&letter| self.short(letter));
        let short = group.find(|flag| takes_value(flag) || is_one_of(flag, GUARDS));
        let mut meant = short.into_iter().chain(self.long(split_name(name).0));
        word.contains("ssl_")
            || name.len() < word.len() && meant.any(|flag| is_one_of(flag, GUARDS))
    }

    /// The flag that `word` begins with.
    fn named_by(&self, word: &[u8]) -> Option<&'a Arg> {
        match word {
            [b'-', b'-', rest @ ..] => self.long(split_name(rest).0),
            [b'-', letter, ..] => self.short(*letter),
            _ => None,
        }
    }

    fn short(&self, letter: u8) -> Option<&'a Arg> {
        self.command.get_arguments().find(|flag| flag.get_short() == Some(letter.into()))
    }

    /// Finds a flag by its long name or an abbreviation. memcached's flags, which are those with a
    /// letter, take precedence, so that ebbcache's own flags never make an abbreviation ambiguous.
    fn long(&self, name: &[u8]) -> Option<&'a Arg> {
        let only = |matches: &dyn Fn(&Arg, &[u8]) -> bool| {
            let mut found = self.command.get_arguments().filter(|flag| {
                let aliases = flag.get_all_aliases().unwrap_or_default();
                flag.get_long()
                    .into_iter()
                    .chain(aliases)
                    .any(|long| matches(flag, long.as_bytes()))
            });
            found.next().filter(|_| found.next().is_none())
        };
        only(&|_, long| long == name)
            .or_else(|| only(&|flag, long| flag.get_short().is_some() && long.starts_with(name)))
            .or_else(|| only(&|_, long| long.starts_with(name)))
    }

    /// Queues `text` to be read as the next word.
    fn put_back(&mut self, text: &[u8]) {
        if !text.trim_ascii().is_empty() {
            self.unread.push_front(text.trim_ascii_start().into());
        }
    }

    /// Adds a word to the repaired command line.
    fn pass(&mut self, word: impl AsRef<[u8]>) {
        self.repaired.words.push(OsStr::from_bytes(word.as_ref()).into());
    }

    fn warn(&mut self, warning: String) {
        self.repaired.warnings.push(warning);
    }
}

/// Whether `-m` is above the cap. memcached accepts such a number, and then in effect has no limit.
fn is_too_many_megabytes(megabytes: usize) -> bool {
    megabytes > MOST_MEMORY_BYTES / MIB
}

fn before_comment(text: &[u8]) -> &[u8] {
    &text[..memchr::memmem::find(text, b" #").unwrap_or(text.len())]
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()))
}

fn split_name(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(split_word(text).0.iter().take_while(|&&byte| byte != b'=').count())
}

fn spelling(flag: &Arg) -> String {
    let short = || flag.get_short().map(|letter| format!("-{letter}"));
    flag.get_long().map(|long| format!("--{long}")).or_else(short).unwrap_or_default()
}

fn is_one_of(flag: &Arg, letters: &str) -> bool {
    flag.get_short().is_some_and(|letter| letters.contains(letter))
}

fn takes_value(flag: &Arg) -> bool {
    flag.get_action().takes_values()
}

/// Whether the flag's own parser accepts `value`.
fn accepts(flag: &Arg, value: &str) -> bool {
    let alone = Command::new("").no_binary_name(true).disable_help_flag(true).arg(flag);
    alone.try_get_matches_from([format!("{}={value}", spelling(flag))]).is_ok()
}
