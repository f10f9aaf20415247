//! Compressing and training with zstd, with chosen parameters.
//!
//! The `zstd-safe` crate offers only a trainer that searches for the best parameters, which takes
//! several times as long and about 10 MB of memory. Nor can it size a dictionary's match tables.

#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::Arc;

use zstd_safe::zstd_sys::{
    self as ffi, ZDICT_fastCover_params_t, ZDICT_params_t, ZSTD_cParameter as Parameter,
};

/// zstd's default. Level 5 saves 2% to 7% more, at half the speed.
const LEVEL: i32 = 3;
/// The base-2 logarithm of the most entries in the table of long matches. The table of short ones
/// has half as many. Twice as large, as the level has them, they save only 1% more.
const MATCH_BITS: u32 = 15;
/// A dictionary is made of pieces of the samples, each this long.
const SEGMENT_BYTES: u32 = 2000;
/// A piece is rated by how common its substrings of this length are.
const SUBSTRING_BYTES: u32 = 8;
/// The base-2 logarithm of the number of counters for those substrings.
const COUNTER_BITS: u32 = 16;

/// Trains a dictionary of at most `most_bytes`. `samples` holds the
/// samples end to end, and `sizes` their lengths. `None` if they are too few or too short.
pub(crate) fn train(samples: &[u8], sizes: &[usize], most_bytes: usize) -> Option<Vec<u8>> {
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
        zParams: ZDICT_params_t { compressionLevel: LEVEL, notificationLevel: 0, dictID: 0 },
    };
    let mut dictionary = vec![0_u8; most_bytes];
    // SAFETY: zstd writes at most `dictionary.len()` bytes. It reads `count` sizes, and as many
    // bytes of `samples` as they add up to, which was checked above. It keeps no pointer.
    let (bytes, is_error) = unsafe {
        let outcome = ffi::ZDICT_trainFromBuffer_fastCover(
            dictionary.as_mut_ptr().cast(),
            dictionary.len(),
            samples.as_ptr().cast(),
            sizes.as_ptr(),
            count,
            parameters,
        );
        (outcome, ffi::ZDICT_isError(outcome) != 0)
    };
    dictionary.truncate(bytes);
    (!is_error).then_some(dictionary)
}

/// A dictionary, ready for compression.
pub struct MatchTables {
    tables: NonNull<ffi::ZSTD_CDict>,
    /// The tables point into this.
    _dictionary: Arc<[u8]>,
}

// SAFETY: zstd never changes a `CDict` after it has been made, and ties it to no thread.
unsafe impl Send for MatchTables {}

impl MatchTables {
    /// `None` if the dictionary is not valid.
    pub(crate) fn new(dictionary: &Arc<[u8]>) -> Option<Self> {
        let malloc =
            ffi::ZSTD_customMem { customAlloc: None, customFree: None, opaque: ptr::null_mut() };
        let bits = dictionary.len().max(1 << 10).ilog2().min(MATCH_BITS);
        // SAFETY: zstd reads `dictionary.len()` bytes, which the result keeps alive.
        let tables = unsafe {
            let mut parameters = ffi::ZSTD_getCParams(LEVEL, 0, dictionary.len());
            (parameters.hashLog, parameters.chainLog) = (bits, bits - 1);
            ffi::ZSTD_createCDict_advanced(
                dictionary.as_ptr().cast(),
                dictionary.len(),
                ffi::ZSTD_dictLoadMethod_e::ZSTD_dlm_byRef,
                ffi::ZSTD_dictContentType_e::ZSTD_dct_auto,
                parameters,
                malloc,
            )
        };
        Some(Self { tables: NonNull::new(tables)?, _dictionary: Arc::clone(dictionary) })
    }

    pub fn memory_bytes(&self) -> usize {
        // SAFETY: the pointer is valid until `drop`.
        unsafe { ffi::ZSTD_sizeof_CDict(self.tables.as_ptr()) }
    }
}

impl Drop for MatchTables {
    fn drop(&mut self) {
        // SAFETY: it is freed once, and no context refers to it between calls.
        unsafe { ffi::ZSTD_freeCDict(self.tables.as_ptr()) };
    }
}

/// Writes frames that have no magic number, length, dictionary number or checksum.
pub(crate) struct Context(NonNull<ffi::ZSTD_CCtx>);

// SAFETY: zstd ties a context to no thread, and it is changed only through `&mut self`.
unsafe impl Send for Context {}

impl Context {
    pub(crate) fn new() -> Self {
        // zstd.h names this parameter `ZSTD_c_format`.
        let format = Parameter::ZSTD_c_experimentalParam2;
        let parameters = [
            (Parameter::ZSTD_c_compressionLevel, LEVEL),
            (Parameter::ZSTD_c_hashLog, MATCH_BITS as i32),
            (Parameter::ZSTD_c_chainLog, MATCH_BITS as i32 - 1),
            (Parameter::ZSTD_c_contentSizeFlag, 0),
            (Parameter::ZSTD_c_dictIDFlag, 0),
            (format, ffi::ZSTD_format_e::ZSTD_f_zstd1_magicless as i32),
        ];
        // SAFETY: the context is checked for null before it is used.
        unsafe {
            let context = NonNull::new(ffi::ZSTD_createCCtx()).expect("the heap has room");
            for (parameter, value) in parameters {
                let outcome = ffi::ZSTD_CCtx_setParameter(context.as_ptr(), parameter, value);
                assert_eq!(ffi::ZSTD_isError(outcome), 0, "zstd accepts these parameters");
            }
            Self(context)
        }
    }

    /// Compresses `bytes` into one frame at the start of `to`, and returns its length. `None` if it
    /// does not fit.
    pub(crate) fn compress(
        &mut self,
        tables: Option<&MatchTables>,
        bytes: &[u8],
        to: &mut [u8],
    ) -> Option<usize> {
        let (context, tables) = (self.0.as_ptr(), tables.map(|tables| tables.tables.as_ptr()));
        // SAFETY: zstd keeps within both slices. The reset ends even a frame that has failed, so
        // the last call succeeds, and the context forgets the tables before their borrow ends.
        unsafe {
            ffi::ZSTD_CCtx_refCDict(context, tables.unwrap_or_default());
            let (source, target) = (bytes.as_ptr().cast(), to.as_mut_ptr().cast());
            let outcome = ffi::ZSTD_compress2(context, target, to.len(), source, bytes.len());
            ffi::ZSTD_CCtx_reset(context, ffi::ZSTD_ResetDirective::ZSTD_reset_session_only);
            ffi::ZSTD_CCtx_refCDict(context, ptr::null());
            (ffi::ZSTD_isError(outcome) == 0).then_some(outcome)
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        // SAFETY: the pointer is valid until `drop`.
        unsafe { ffi::ZSTD_sizeof_CCtx(self.0.as_ptr()) }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: it is freed once.
        unsafe { ffi::ZSTD_freeCCtx(self.0.as_ptr()) };
    }
}
