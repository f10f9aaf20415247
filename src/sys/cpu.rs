//! Prefetching and vector comparison, with portable fallbacks.

#![allow(unsafe_code)]

const LINE_BYTES: usize = 64;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// A range of memory to prefetch. It is never dereferenced, so it may point to freed memory.
#[derive(Clone, Copy)]
pub(crate) struct Lines {
    pub(crate) start: *const u8,
    /// At least 1.
    pub(crate) bytes: usize,
}

impl Lines {
    /// Prefetches at most the first four cache lines, without a branch that could be mispredicted.
    /// The hardware prefetcher continues from there.
    #[inline(always)]
    pub(crate) fn prefetch_start(self) {
        for nth in 0..4 {
            prefetch(self.start.wrapping_add((nth * LINE_BYTES).min(self.bytes - 1)));
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch(self) {
        let (mut line, last) = (self.start, self.start.addr() + self.bytes - 1);
        loop {
            prefetch(line);
            line = line.map_addr(|address| (address | (LINE_BYTES - 1)) + 1);
            if line.addr() > last {
                break;
            }
        }
    }
}

/// A mask with bit `n` set where `bytes[n]` is `wanted`.
#[inline(always)]
pub(crate) fn match_bytes(bytes: &[u8; 16], wanted: u8) -> u16 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and the unaligned load reads exactly the 16 bytes.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let equal =
            _mm_cmpeq_epi8(_mm_loadu_si128(bytes.as_ptr().cast()), _mm_set1_epi8(wanted as i8));
        _mm_movemask_epi8(equal) as u16
    }
    #[cfg(not(target_arch = "x86_64"))]
    match_bytes_portably(bytes, wanted)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn match_bytes_portably(bytes: &[u8; 16], wanted: u8) -> u16 {
    bytes.iter().enumerate().fold(0, |mask, (at, &byte)| mask | u16::from(byte == wanted) << at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_and_portable_comparisons_agree() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let bytes = std::array::from_fn(|_| random.u8(126..130));
            let wanted = random.u8(126..130);
            assert_eq!(match_bytes(&bytes, wanted), match_bytes_portably(&bytes, wanted));
        }
    }
}
