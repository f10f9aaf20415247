//! zstd's dictionary trainer, with chosen parameters.
//!
//! The `zstd-safe` crate offers only the call that searches for the best parameters. That one takes
//! several times as long, and about 10 MB of memory.

#![allow(unsafe_code)]

use zstd_safe::zstd_sys::{
    ZDICT_fastCover_params_t, ZDICT_isError, ZDICT_params_t, ZDICT_trainFromBuffer_fastCover,
};

/// A dictionary is made of pieces of the samples, each this long.
const SEGMENT_BYTES: u32 = 1024;
/// A piece is rated by how common its substrings of this length are.
const SUBSTRING_BYTES: u32 = 8;
/// The base-2 logarithm of the number of counters for those substrings.
const COUNTER_BITS: u32 = 17;

/// Trains a dictionary of at most `most_bytes`, for compression at `level`. `samples` holds the
/// samples end to end, and `sizes` their lengths. `None` if they are too few or too short.
pub(crate) fn train(
    samples: &[u8],
    sizes: &[usize],
    most_bytes: usize,
    level: i32,
) -> Option<Vec<u8>> {
    let total_bytes = sizes.iter().try_fold(0_usize, |sum, &size| sum.checked_add(size));
    assert_eq!(total_bytes, Some(samples.len()));
    let count = u32::try_from(sizes.len()).ok()?;
    let parameters = ZDICT_fastCover_params_t {
        k: SEGMENT_BYTES,
        d: SUBSTRING_BYTES,
        f: COUNTER_BITS,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: 1,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: ZDICT_params_t { compressionLevel: level, notificationLevel: 0, dictID: 0 },
    };
    let mut dictionary = vec![0_u8; most_bytes];
    // SAFETY: zstd writes at most `dictionary.len()` bytes. It reads `count` sizes, and as many
    // bytes of `samples` as they add up to, which was checked above. It keeps no pointer.
    let (bytes, is_error) = unsafe {
        let outcome = ZDICT_trainFromBuffer_fastCover(
            dictionary.as_mut_ptr().cast(),
            dictionary.len(),
            samples.as_ptr().cast(),
            sizes.as_ptr(),
            count,
            parameters,
        );
        (outcome, ZDICT_isError(outcome) != 0)
    };
    dictionary.truncate(bytes);
    (!is_error).then_some(dictionary)
}
