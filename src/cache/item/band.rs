//! Size bands: the groups of items that share out the memory, each 25% wider than the last.
//!
//! They end where memcached's default classes do, so that two items that cannot push one another
//! out there cannot here.

/// What memcached's header, token and terminators take beyond our header.
const EXTRA_BYTES: usize = 25;
const STEP_BYTES: usize = 8;
const TABLE_BYTES: usize = 4096;
/// memcached's unit of memory.
pub const GRANT_BYTES: usize = 1 << 20;

/// The largest item of each band that has a limit, by memcached's measure.
const LIMITS: [u32; Band::COUNT - 2] = {
    let mut limits = [96_u32; _];
    let mut band = 1;
    while band < limits.len() {
        limits[band] =
            (limits[band - 1] + limits[band - 1] / 4).next_multiple_of(STEP_BYTES as u32);
        band += 1;
    }
    limits
};

/// The band of each multiple of [`STEP_BYTES`].
const BY_STEPS: [u8; TABLE_BYTES / STEP_BYTES + 1] = {
    let mut bands = [0; _];
    let (mut steps, mut band) = (0, 0);
    while steps < bands.len() {
        if (LIMITS[band] as usize) < steps * STEP_BYTES {
            band += 1;
        }
        bands[steps] = band as u8;
        steps += 1;
    }
    bands
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Band(u8);

impl Band {
    pub const COUNT: usize = 40;
    /// Items whose values are on flash. Apart from the others, they cannot flood small items.
    pub const STUBS: Self = Self(Self::COUNT as u8 - 1);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// For an item of this size, with its header and key.
    #[inline(always)]
    pub(in crate::cache) fn holding(size_bytes: usize) -> Self {
        let bytes = size_bytes + EXTRA_BYTES;
        match BY_STEPS.get(bytes.div_ceil(STEP_BYTES)) {
            Some(&band) => Self(band),
            None => Self::beyond_table(bytes),
        }
    }

    #[inline(never)]
    fn beyond_table(bytes: usize) -> Self {
        Self(LIMITS.partition_point(|&limit| (limit as usize) < bytes) as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// With header and key. `None` for the largest items and for the stubs.
    pub fn largest_item_bytes(self) -> Option<usize> {
        LIMITS.get(self.index()).map(|&limit| limit as usize - EXTRA_BYTES)
    }

    /// About the size of its items.
    pub(in crate::cache) fn item_bytes(self) -> usize {
        let unlimited = if self == Self::STUBS { LIMITS[0] as usize } else { GRANT_BYTES / 2 };
        self.largest_item_bytes().unwrap_or(unlimited)
    }

    /// What memcached would need for these items. Claims are kept in this measure, which leaves
    /// whatever denser storage saves unclaimed.
    pub(in crate::cache) fn nominal_bytes(self, items: u64, bytes: u64) -> u64 {
        let per_grant = |&limit: &u32| GRANT_BYTES as u64 / u64::from(limit);
        LIMITS
            .get(self.index())
            .map_or(bytes, |limit| items * GRANT_BYTES as u64 / per_grant(limit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_end_where_memcacheds_classes_do() {
        assert_eq!([LIMITS[0], LIMITS[11], LIMITS[37]], [96, 1184, 394_840]);
        for band in Band::all() {
            let Some(largest) = band.largest_item_bytes() else { continue };
            assert_eq!(Band::holding(largest), band);
            assert_eq!(Band::holding(largest + 1).index(), band.index() + 1);
        }
    }
}
