//! The policy's settings, and the constants that shape its decisions.

// memcached's own numbers.

/// The unit in which memcached gives memory to its classes.
pub(super) const PAGE_BYTES: u64 = 1 << 20;
/// memcached's class numbers have six bits, and 0 is not a class.
pub(super) const MOST_CLASSES: usize = 63;
/// memcached's item header, to which `-n` is added for the smallest class.
pub(super) const HEADER_BYTES: usize = 48;
/// What follows the key and the value in a memcached item.
pub(super) const TERMINATOR_BYTES: usize = 3;
/// What extstore keeps in RAM in place of a value, less the value's terminator.
pub(super) const FLASH_LOCATION_BYTES: usize = 10;
/// memcached's page mover leaves a class this many pages.
pub(super) const PAGES_NEVER_MOVED: u64 = 2;
/// An idle class gives pages back while it has more than this many free.
pub(super) const FREE_PAGES_KEPT: f64 = 2.5;
/// A class may receive a page if it made this share of the recent evictions.
pub(super) const EVICTING_SHARE: f64 = 0.25;
/// In a flat LRU, a read moves an item only if its last move was longer ago.
pub(super) const FLAT_BUMP_SECONDS: u32 = 60;

// How closely the shards act as one cache.

/// A queue's clock ticks this often while as much joins the queue as it holds. Items of different
/// shards leave in the order of their ticks, so an item's stay is right to within 1%.
pub(super) const TICKS_PER_TURNOVER: u64 = 128;
/// A shard publishes a class's sizes when this part of the class has changed, which keeps the
/// totals right to within 0.4%,
pub(super) const PUBLISHED_PART: u64 = 256;
/// or else after this many items, which keeps the work that one write sets off small.
pub(super) const PUBLISHED_ITEMS: u64 = 48;
/// The cold queue is scanned for promoted items while they are more than this part of it. So a scan
/// looks at no more than eight items for each that it finds, and those that it leaves take no more
/// than a seventh of the warm queue's room.
pub(super) const SCANNED_PART: u64 = 8;

// Bounds on work.

/// The most items that one pull looks at, and so the longest that it holds a shard's lock.
pub(super) const ITEMS_PER_PULL: usize = 64;
/// The most pulls that one write makes to bring the queues within their limits.
pub(super) const PULLS_PER_WRITE: usize = 16;
/// How many batches of recently read items a write passes over before it evicts what is next in
/// line. The default reserve is 1/400 of the memory, so with 1,024 items for each write, the writes
/// have passed over the whole cache before the reserve is gone.
pub const MOST_PASSES: u32 = 16;
/// A class looks for idle items once a second, and also after this many ticks of its cold queue,
/// which is eight times a turnover.
pub(super) const TICKS_PER_AGEING: u64 = TICKS_PER_TURNOVER / 8;
/// The most pulls that it then makes in one queue, for each shard. It is enough to empty the queue.
pub(super) const PULLS_PER_AGEING: usize = 2 * TICKS_PER_TURNOVER as usize;

// When memory runs out before memcached's would.

/// A class counts as being written to until this part of the memory has been written to others.
pub(super) const RECENT_PART: u64 = 16;
/// A class that is not being written to loses nothing in memcached, so it gives way only once the
/// others are down to this share of their pages.
pub(super) const IDLE_CLASS_FULLNESS: f64 = 0.5;

// Compression.

/// A new item is not offered to the compressor until it has been hot for this many ticks, which
/// leaves about 1% of the memory plain, or idle for this many seconds. Many items are read,
/// overwritten or deleted soon after they are written.
pub(super) const FRESH_TICKS: u16 = 6;
pub(super) const FRESH_SECONDS: u32 = 2;

// Spare memory. A wrong number here costs only a bonus.

/// How much likelier another read is after 0, 1, 2, and 3 or more reads, in doublings.
pub(super) const DOUBLINGS_BY_HITS: [f32; 4] = [0.0, 2.5, 4.0, 4.8];
/// An item that no one has read or asked for is worth this many doublings less than one that was
/// stored after a miss.
pub(super) const UNASKED_DOUBLINGS: f32 = 1.0;
/// A stay is measured in this many steps, which are also the batches in which items leave.
pub(super) const STEPS_PER_STAY: u64 = 64;
/// The items that `--preserve` protects may have this part of the memory.
pub(super) const PRESERVED_PART: u64 = 10;

/// The memcached whose items are guaranteed. The fields are named after its flags.
#[derive(Clone, Debug)]
pub struct Guarantee {
    /// Its memory, as a share of the cache's.
    pub percent: u8,
    pub growth_factor: f64,
    pub min_chunk_bytes: usize,
    pub max_chunk_bytes: usize,
    /// In place of the growth factor, unless empty.
    pub slab_sizes: Vec<usize>,
    pub cas: bool,
    /// With flash: the size from which extstore moves items there.
    pub flash_item_bytes: Option<usize>,
    pub lru: LruTuning,
}

impl Default for Guarantee {
    fn default() -> Self {
        Self {
            percent: 100,
            growth_factor: 1.25,
            min_chunk_bytes: 48,
            max_chunk_bytes: PAGE_BYTES as usize / 2,
            slab_sizes: Vec::new(),
            cas: true,
            flash_item_bytes: None,
            lru: LruTuning::default(),
        }
    }
}

/// The settings that commands can change while the cache runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LruTuning {
    /// Otherwise each class has one flat LRU.
    pub is_segmented: bool,
    /// The most of its class that the hot and the warm queue may hold.
    pub hot_percent: u32,
    pub warm_percent: u32,
    /// The longest that an item may idle there, as a multiple of the oldest cold item's age.
    pub hot_max_factor: f64,
    pub warm_max_factor: f64,
    pub automove: Automove,
    /// A page moves only if the younger class's age is below this share of the older one's.
    pub automove_ratio: f64,
    /// How many seconds the page mover looks back.
    pub automove_window: u32,
}

impl Default for LruTuning {
    fn default() -> Self {
        Self {
            is_segmented: true,
            hot_percent: 20,
            warm_percent: 40,
            hot_max_factor: 0.2,
            warm_max_factor: 2.0,
            automove: Automove::ByAge,
            automove_ratio: 0.8,
            automove_window: 10,
        }
    }
}

/// When pages move between classes, numbered as `slab_automove` is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Automove {
    Never = 0,
    ByAge = 1,
    /// By age, and also whenever a class would evict.
    OnEviction = 2,
}

impl Automove {
    pub fn from_level(level: u32) -> Option<Self> {
        [Self::Never, Self::ByAge, Self::OnEviction].get(level as usize).copied()
    }
}
