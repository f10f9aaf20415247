//! Splits keys into prefixes, level by level.

/// The byte that ends a prefix, which `-D` sets.
#[derive(Clone, Copy)]
pub(super) struct Delimiter(pub(super) u8);

impl Delimiter {
    /// The prefix of `key` that is one level below its first `parent_bytes` bytes: up to and
    /// including the next delimiter. If there is no further delimiter, it is the parent itself.
    pub(super) fn below(self, key: &[u8], parent_bytes: usize) -> &[u8] {
        let added = memchr::memchr(self.0, &key[parent_bytes..]).map_or(0, |end| end + 1);
        &key[..parent_bytes + added]
    }

    /// The prefixes of `key`, one for each level. The last repeats its parent, and stands for the
    /// keys that have no further delimiter: `a:b:c` gives `a:`, `a:b:` and `a:b:`.
    pub(super) fn prefixes(self, key: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut parent_bytes = Some(0);
        std::iter::from_fn(move || {
            let prefix = self.below(key, parent_bytes?);
            parent_bytes = (Some(prefix.len()) != parent_bytes).then_some(prefix.len());
            Some(prefix)
        })
    }

    /// The level of the prefixes below `parent`. The top level is 0.
    pub(super) fn level_below(self, parent: &[u8]) -> usize {
        memchr::memchr_iter(self.0, parent).count()
    }

    /// Whether `prefix` is one that [`prefixes`](Self::prefixes) can give.
    pub(super) fn ends(self, prefix: &[u8]) -> bool {
        prefix.last().is_none_or(|&last| last == self.0)
    }
}
