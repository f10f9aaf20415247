//! The key and flags of a meta command. Every command accepts every flag, and heeds its own.

use arrayvec::ArrayVec;
use base64::Engine;
use base64::alphabet::STANDARD;
use base64::display::Base64Display;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use crate::cache::{Deadline, Key, MAX_KEY_BYTES};
use crate::protocol::context::Context;
use crate::protocol::errors::BAD_FORMAT;
use crate::protocol::now::Now;
use crate::protocol::output::Output;
use crate::protocol::words::{self, Words};

/// The most words in a line, counting the command and those before the flags.
const MAX_WORDS: usize = 20;
/// The longest opaque token, counting its letter `O`.
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// Room for a key that came in base64.
pub(super) type KeyBuffer = ArrayVec<u8, MAX_KEY_BYTES>;

const fn letters(mut rest: &[u8]) -> u128 {
    let mut mask = 0;
    while let [letter, more @ ..] = rest {
        (mask, rest) = (mask | 1 << *letter, more);
    }
    mask
}

/// Flags that are each one space and one letter, and only say what to return.
#[derive(Clone, Copy)]
pub(in crate::protocol) struct PlainFlags<'a> {
    words: &'a [u8],
    /// The upper half of [`MetaFlags::seen`].
    seen: u64,
}

impl<'a> PlainFlags<'a> {
    /// Parses the flags from the start of `input` to the end of the line. `None` if any is not
    /// plain.
    #[inline(always)]
    pub(in crate::protocol) fn read(input: &'a [u8]) -> Option<Self> {
        const PLAIN: u64 = (letters(b"cfhklqstv") >> 64) as u64;
        let (mut rest, mut seen) = (input, 0);
        while let [b' ', letter @ 64..128, more @ ..] = rest
            && (PLAIN & !seen) >> (letter - 64) & 1 == 1
        {
            (rest, seen) = (more, seen | 1 << (letter - 64));
        }
        rest.starts_with(b"\r\n").then(|| Self { words: &input[..input.len() - rest.len()], seen })
    }

    #[inline]
    pub(in crate::protocol) fn bytes(self) -> usize {
        self.words.len()
    }

    #[inline(always)]
    pub(super) fn widen(self) -> MetaFlags<'a> {
        MetaFlags {
            words: self.words,
            seen: u128::from(self.seen) << 64,
            is_plain: true,
            ..MetaFlags::default()
        }
    }
}

#[derive(Default)]
pub(super) struct MetaFlags<'a> {
    words: &'a [u8],
    /// A bit for each flag that is present, numbered by its ASCII code.
    seen: u128,
    is_plain: bool,
    has_long_opaque: bool,
    pub(super) create: Option<Deadline>,
    pub(super) deadline: Option<Deadline>,
    pub(super) recache: Option<Deadline>,
    pub(super) compare: Option<u64>,
    pub(super) chosen_cas: Option<u64>,
    pub(super) client_flags: u32,
    pub(super) mode: Option<u8>,
    pub(super) initial: u64,
    pub(super) delta: Option<u64>,
}

impl<'a> MetaFlags<'a> {
    /// `position` is the number of words before the flags.
    #[inline]
    pub(super) fn read<'k>(
        context: &Context,
        key: &'k [u8],
        buffer: &'k mut KeyBuffer,
        words: Words<'a>,
        position: usize,
    ) -> Result<(Key<'k>, Self), &'static str> {
        if key.len() > MAX_KEY_BYTES {
            return Err(BAD_FORMAT);
        }
        if words.0.len() > MAX_WORDS && position + words.count() > MAX_WORDS {
            return Err("CLIENT_ERROR options flags are too long");
        }
        let mut flags = Self { words: words.0, ..Self::default() };
        // As in memcached, the last bad token is the one that is reported.
        let mut error = None;
        for word in words {
            let (letter, token) = (word[0], &word[1..]);
            if letter >= 127 || flags.has(letter) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            flags.seen |= 1 << letter;
            match letter {
                b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x'
                | b'I' | b'L' | b'P' => {}
                b'O' => flags.has_long_opaque = word.len() > MAX_OPAQUE_BYTES,
                b'M' => flags.mode = Some(token.first().copied().unwrap_or(b' ')),
                b'b' => error = decode(key, buffer).err().or(error),
                b'F' => match words::unsigned(token).and_then(|number| number.try_into().ok()) {
                    Some(number) => flags.client_flags = number,
                    None => error = error.or(Some(BAD_FORMAT)),
                },
                b'C' | b'D' | b'E' | b'J' | b'N' | b'R' | b'T' => {
                    error = flags.read_number(letter, token, context.now).err().or(error)
                }
                _ => return Err("CLIENT_ERROR invalid flag"),
            }
        }
        error.map_or(Ok(()), Err)?;
        let key = context.cache.key(if flags.has(b'b') { buffer } else { key });
        Ok((key.ok_or(BAD_FORMAT)?, flags))
    }

    fn read_number(&mut self, letter: u8, token: &[u8], now: Now) -> Result<(), &'static str> {
        let deadline =
            || words::signed(token).map(|expiry| Some(now.deadline(expiry))).ok_or(BAD_TOKEN);
        let number = words::unsigned(token);
        match letter {
            b'N' => self.create = deadline()?,
            b'T' => self.deadline = deadline()?,
            b'R' => self.recache = deadline()?.filter(|&limit| limit != Deadline::NEVER),
            b'C' => self.compare = Some(number.ok_or(BAD_TOKEN)?),
            b'E' => self.chosen_cas = Some(number.ok_or(BAD_TOKEN)?),
            b'J' => self.initial = number.ok_or("CLIENT_ERROR invalid numeric initial value")?,
            _ => self.delta = Some(number.ok_or("CLIENT_ERROR invalid numeric delta value")?),
        }
        Ok(())
    }

    /// Checked apart from the other flags, since each command words their errors in its own way.
    #[inline]
    pub(super) fn check_opaque(&self) -> Result<(), &'static str> {
        if self.has_long_opaque { Err("CLIENT_ERROR opaque token too long") } else { Ok(()) }
    }

    #[inline]
    pub(super) fn has(&self, letter: u8) -> bool {
        self.seen >> letter & 1 == 1
    }

    pub(super) fn precedes(&self, first: u8, second: u8) -> bool {
        Words(self.words).map(|word| word[0]).find(|&letter| letter == first || letter == second)
            == Some(first)
    }

    /// With `N`, the deadline of a new item: that of `N` or of `T`, whichever comes last.
    #[inline]
    pub(super) fn deadline_when_created(&self) -> Option<Deadline> {
        self.create
            .map(|created| self.deadline.filter(|_| self.precedes(b'N', b'T')).unwrap_or(created))
    }

    /// The deadline that `t` reports, which only the flags before it have changed. `before` is
    /// `None` for an item that was just created.
    #[inline(always)]
    pub(super) fn deadline_at_t(&self, before: Option<Deadline>) -> Deadline {
        let letters = Words(self.words).map(|word| word[0]).take_while(|&letter| letter != b't');
        let changes = letters.filter_map(|letter| match letter {
            b'T' => self.deadline,
            b'N' if before.is_none() => self.create,
            _ => None,
        });
        changes.last().or(before).unwrap_or(Deadline::NEVER)
    }

    /// Answers the flags in their order: `O` and `k` here, and the rest through `answer`.
    #[inline(always)]
    pub(super) fn answer(
        &self,
        key: &[u8],
        binary_key: bool,
        output: &mut Output,
        mut answer: impl FnMut(u8, &mut Output),
    ) {
        if self.seen & const { !letters(b"qv") } == 0 {
            return;
        }
        let mut words = Words(self.words);
        // Each plain flag is a space and a letter, so there is no need to search for its end.
        while let Some(word) =
            if self.is_plain { words.0.split_off(..2).map(|word| &word[1..]) } else { words.next() }
        {
            match word[0] {
                b'O' => [b" ", word].into_iter().for_each(|part| output.push(part)),
                b'k' if binary_key => write!(output, " k{} b", encoded(key)),
                b'k' => [b" k", key].into_iter().for_each(|part| output.push(part)),
                letter => answer(letter, output),
            }
        }
    }

    /// A whole reply that tells nothing about an item.
    #[inline(always)]
    pub(super) fn reply(&self, status: &[u8; 2], key: Key<'_>, output: &mut Output) {
        output.push(status);
        self.answer(key.bytes(), self.has(b'b'), output, |_, _| {});
        output.push(b"\r\n");
    }
}

pub(super) fn decode(key: &[u8], buffer: &mut KeyBuffer) -> Result<(), &'static str> {
    let mut bytes = [0; MAX_KEY_BYTES];
    let length =
        BASE64.decode_slice(key, &mut bytes).map_err(|_| "CLIENT_ERROR error decoding key")?;
    buffer.extend(bytes[..length].iter().copied());
    Ok(())
}

pub(super) fn encoded(key: &[u8]) -> impl std::fmt::Display {
    Base64Display::new(key, &BASE64)
}
