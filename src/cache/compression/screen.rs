//! Quick tests of whether a value is worth compressing, and which dictionary it should use.

/// A shorter value cannot save enough to pay for the frame's header.
pub const LEAST_VALUE_BYTES: usize = 48;
/// A worker decompresses a value in one step, which takes about a millisecond at this size.
pub const MOST_VALUE_BYTES: usize = 1 << 20;
/// A value stays plain unless compression saves this part of it, and at least this many bytes.
const LEAST_SAVED_PART: usize = 8;
const LEAST_SAVED_BYTES: usize = 16;
/// The test for randomness reads this many runs of bytes, spread over the value.
const RUNS: usize = 4;
const RUN_BYTES: usize = 64;

/// By the length of a run: the fewest distinct byte values that count as random. It is seven
/// eighths of what random bytes have on average. Base64 and text have far fewer.
const LEAST_DISTINCT: [u8; RUN_BYTES + 1] = {
    let (mut least, mut count, mut unseen) = ([0; _], 0, 256.0);
    while count < least.len() {
        least[count] = ((256.0 - unseen) * 0.875) as u8;
        (count, unseen) = (count + 1, unseen * 255.0 / 256.0);
    }
    least
};

/// The longest that a compressed value may be.
pub(super) fn most_stored_bytes(value_bytes: usize) -> usize {
    value_bytes.saturating_sub((value_bytes / LEAST_SAVED_PART).max(LEAST_SAVED_BYTES))
}

/// A range of value sizes, each four times as large as the last. Values of different sizes tend to
/// be of different kinds, so each group can have a dictionary of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SizeGroup(u8);

impl SizeGroup {
    /// Below 128 bytes, below 512 bytes, below 2 KiB, below 8 KiB, and the rest.
    pub const COUNT: usize = 5;

    /// `None` if a value of this size is never compressed.
    #[inline]
    pub fn of(value_bytes: usize) -> Option<Self> {
        let index = || ((value_bytes / 32).ilog2() / 2).min(Self::COUNT as u32 - 1);
        (LEAST_VALUE_BYTES..=MOST_VALUE_BYTES).contains(&value_bytes).then(|| Self(index() as u8))
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Whether a value, given in pieces, seems to be compressed or encrypted already: every run that is
/// read looks random.
pub fn looks_random<'a>(value: impl Iterator<Item = &'a [u8]>, value_bytes: usize) -> bool {
    let runs = (value_bytes / RUN_BYTES).clamp(1, RUNS);
    let mut starts = (0..runs).map(|run| run * value_bytes / runs).peekable();
    let mut offset = 0;
    for piece in value {
        while let Some(start) = starts.next_if(|&start| start < offset + piece.len()) {
            // A run that would cross the end of its piece starts earlier instead.
            let end = (start - offset + RUN_BYTES).min(piece.len());
            if !is_random_run(&piece[end.saturating_sub(RUN_BYTES)..end]) {
                return false;
            }
        }
        offset += piece.len();
    }
    true
}

fn is_random_run(run: &[u8]) -> bool {
    let mut is_seen = [0_u8; 256];
    run.iter().for_each(|&byte| is_seen[usize::from(byte)] = 1);
    is_seen.iter().sum::<u8>() >= LEAST_DISTINCT[run.len()]
}
