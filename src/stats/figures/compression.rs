//! The figures of compression. They are absent without `--compress`, unless the cache has been
//! given compressed items.

use super::table::{StatValue, Table, count, figure};
use crate::cache::{CompressionCounters, CompressionReport};
use crate::counter::Counter;
use crate::stats::Snapshot;

fn reported(now: &Snapshot<'_>, read: impl FnOnce(&CompressionReport) -> StatValue) -> StatValue {
    let report = &now.cache.compression;
    let is_in_use = now.sources.config.cache.compress || report.overhead_bytes > 0;
    if is_in_use || report.values.total().items > 0 { read(report) } else { StatValue::Absent }
}

fn counted(now: &Snapshot<'_>, counter: fn(&CompressionCounters) -> &Counter) -> StatValue {
    reported(now, |_| count(counter(now.sources.cache.compression_counters()).get()))
}

pub(super) const COMPRESSION: Table = Table::single(&[
    figure(
        "compressed_items",
        "ebbcache_compressed_items",
        "Items whose value is stored compressed, in RAM or on flash.",
        |now, _| reported(now, |it| count(it.values.total().items)),
    ),
    figure(
        "compressed_value_bytes",
        "ebbcache_compressed_value_bytes",
        "The length of those values as clients see them.",
        |now, _| reported(now, |it| count(it.values.total().value_bytes)),
    ),
    figure(
        "compressed_stored_bytes",
        "ebbcache_compressed_stored_bytes",
        "Their length as they are stored.",
        |now, _| reported(now, |it| count(it.values.total().stored_bytes)),
    ),
    figure(
        "compression_ratio",
        "ebbcache_compression_ratio",
        "The first length over the second, or 1 if nothing is compressed.",
        |now, _| reported(now, |it| StatValue::Ratio(it.values.total().ratio())),
    ),
    figure(
        "compression_saved_bytes",
        "ebbcache_compression_saved_bytes",
        "How much more memory the compressed values in RAM would take if they were plain.",
        |now, _| reported(now, |it| count(it.values.in_ram.saved_bytes())),
    ),
    figure(
        "compression_overhead_bytes",
        "ebbcache_compression_overhead_bytes",
        "The part of -m that dictionaries and the codec's working memory take.",
        |now, _| reported(now, |it| count(it.overhead_bytes)),
    ),
    figure(
        "compression_dictionaries",
        "ebbcache_compression_dictionaries",
        "Dictionaries in memory.",
        |now, _| reported(now, |it| count(it.dictionaries)),
    ),
    figure(
        "compression_trainings",
        "ebbcache_compression_trainings_total",
        "Times that the compressor sampled values to choose or train a dictionary.",
        |now, _| counted(now, |counters| &counters.trainings),
    ),
    figure(
        "compression_seconds",
        "ebbcache_compression_cpu_seconds_total",
        "The processor time of the compressor's thread. Decompression is part of the workers' time.",
        |now, _| {
            let micros = now.sources.cache.compression_counters().micros.get();
            reported(now, |_| StatValue::Seconds(std::time::Duration::from_micros(micros)))
        },
    ),
    figure(
        "compressions",
        "ebbcache_compressions_total",
        "Values that were compressed.",
        |now, _| counted(now, |counters| &counters.compressed),
    ),
    figure(
        "compression_input_bytes",
        "ebbcache_compression_input_bytes_total",
        "Their length before compression.",
        |now, _| counted(now, |counters| &counters.compressed_bytes),
    ),
    figure(
        "compression_skips",
        "ebbcache_compression_skips_total",
        "Times that a value was left plain because it looked random or shrank too little.",
        |now, _| counted(now, |counters| &counters.incompressible),
    ),
    figure(
        "decompressions",
        "ebbcache_decompressions_total",
        "Values that were decompressed for a request.",
        |now, _| reported(now, |it| count(it.decompressed)),
    ),
    figure(
        "compression_reverts",
        "ebbcache_compression_reverts_total",
        "Values that were stored plain again, because they are read often or by slow clients.",
        |now, _| counted(now, |counters| &counters.expanded),
    ),
    figure(
        "decompression_failures",
        "ebbcache_decompression_failures_total",
        "Items that were removed because their value did not decompress.",
        |now, _| counted(now, |counters| &counters.damaged),
    ),
]);
