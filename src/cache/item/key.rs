//! Keys and their hashes.
//!
//! ```text
//! 63      54 53       40 39   32 31       0
//! [ shard  ][ history  ][ tag  ][ bucket  ]
//! ```

use std::hash::{BuildHasher, Hasher};
use std::sync::OnceLock;

use foldhash::SharedSeed;

pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_SHARDS: usize = 1 << 10;

/// A key of at most [`MAX_KEY_BYTES`], with its hash.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub(in crate::cache) bytes: &'a [u8],
    pub(in crate::cache) hash: KeyHash,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn hash(self) -> KeyHash {
        self.hash
    }

    /// Whether the key equals `other`. It compares eight bytes at a time, because keys are too
    /// short for a call to `memcmp` to pay off.
    #[inline(always)]
    pub(in crate::cache) fn is(self, other: &[u8]) -> bool {
        let (Some(our_last), Some(their_last)) =
            (self.bytes.last_chunk::<8>(), other.last_chunk::<8>())
        else {
            return self.bytes == other;
        };
        let mut words = self.bytes.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0);
        self.bytes.len() == other.len()
            && our_last == their_last
            && words.all(|(ours, theirs)| ours == theirs)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(in crate::cache) fn shard(self) -> usize {
        (self.0 >> 54) as usize
    }

    /// The bits from which the index makes the fingerprint (ghost) of an evicted key.
    #[inline]
    pub(in crate::cache) fn history(self) -> u16 {
        (self.0 >> 40) as u16 & 0x3fff
    }

    /// The byte that the index stores with each entry. Never zero, because zero marks an empty
    /// entry.
    #[inline]
    pub(in crate::cache) fn tag(self) -> u8 {
        ((self.0 >> 32) as u8).max(1)
    }

    #[inline]
    pub(in crate::cache) fn bucket(self) -> u32 {
        self.0 as u32
    }

    /// A second hash, for tables and samples that must not correlate with the shard or the bucket.
    #[inline]
    pub(in crate::cache) fn remixed(self) -> u64 {
        let product = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ (product >> 32)
    }
}

/// The seed of this process's caches. The first call decides it: `inherited`, or else a random one.
fn process_seed(inherited: Option<u64>) -> &'static (u64, SharedSeed) {
    static SEED: OnceLock<(u64, SharedSeed)> = OnceLock::new();
    SEED.get_or_init(|| {
        // Take the seed from std, which uses the system's random generator. foldhash's own seed
        // comes only from memory addresses.
        let seed = inherited.unwrap_or_else(|| std::hash::RandomState::new().hash_one(0));
        (seed, SharedSeed::from_u64(seed))
    })
}

/// Returns this process's seed, which becomes `inherited` if no cache has been made yet. With its
/// predecessor's seed, a process puts each key in the same shard, where its CAS token stays valid.
pub fn share_hash_seed(inherited: Option<u64>) -> u64 {
    process_seed(inherited).0
}

/// Hashes keys with a random seed, so that a client cannot prepare keys that collide.
#[derive(Clone)]
pub struct KeyHasher(foldhash::quality::SeedableRandomState);

impl KeyHasher {
    /// A fixed seed lets a test replay a failure.
    pub fn new(fixed_seed: Option<u64>) -> Self {
        let (seed, shared) = match fixed_seed {
            Some(seed) => (seed, SharedSeed::global_fixed()),
            None => {
                let (seed, shared) = process_seed(None);
                (*seed, shared)
            }
        };
        Self(foldhash::quality::SeedableRandomState::with_seed(seed, shared))
    }

    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> KeyHash {
        let mut hasher = self.0.build_hasher();
        hasher.write(bytes);
        KeyHash(hasher.finish())
    }
}
