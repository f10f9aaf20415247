//! `stats settings`, under memcached's names where it has them.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::sources::Sources;
use super::word::one_word;
use crate::cache::Time;
use crate::config::{AuthScheme, ClientCertificates, EvictionGoal, Protocol};

fn yes_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}

fn path(path: Option<&Path>) -> String {
    path.map_or("NULL".into(), |path| path.display().to_string())
}

pub(super) fn list(sources: &Sources, now: Time) -> Vec<(String, String)> {
    let config = &sources.config;
    let (network, connections, cache, tls) =
        (&config.network, &config.connections, &config.cache, config.tls.as_ref());
    let lru = sources.cache.lru_tuning();
    let scheme = config.authentication.as_ref().map(|access| access.scheme);
    let flush_second =
        sources.cache.pending_flush(now).and_then(|at| at.remaining(Time::default()));
    let protocol = match network.protocol {
        Protocol::Auto => "auto-negotiate",
        Protocol::Ascii => "ascii",
        Protocol::Binary => "binary",
    };
    let verify_mode = match tls.map(|tls| tls.client_certificates).unwrap_or_default() {
        ClientCertificates::Ignored => 0,
        ClientCertificates::Optional => 1,
        ClientCertificates::Required => 3,
    };
    let warm_from = config
        .warm
        .as_ref()
        .map(|warm| warm.sources.iter().map(ToString::to_string).collect::<Vec<_>>().join(","));
    let settings: &[(&str, &dyn ToString)] = &[
        ("maxbytes", &sources.cache.memory_limit()),
        ("maxconns", &connections.limit),
        ("tcpport", &if network.unix_socket.is_some() { 0 } else { network.port }),
        ("udpport", &0),
        ("inter", &network.interfaces),
        ("verbosity", &sources.shared.verbosity.load(Relaxed)),
        ("oldest", &flush_second.unwrap_or_default().as_secs()),
        ("evictions", &if cache.evict { "on" } else { "off" }),
        ("domain_socket", &path(network.unix_socket.as_deref())),
        ("umask", &format!("{:o}", network.unix_mode)),
        ("shutdown_command", &yes_no(config.commands.shutdown)),
        ("growth_factor", &format!("{:.2}", cache.growth_factor)),
        ("chunk_size", &cache.min_chunk_bytes),
        ("num_threads", &connections.threads),
        ("stat_key_prefix", &char::from(sources.prefixes.delimiter)),
        ("detail_enabled", &yes_no(sources.prefixes.is_on())),
        ("reqs_per_event", &connections.requests_per_event),
        ("cas_enabled", &yes_no(cache.cas)),
        ("tcp_backlog", &network.backlog),
        ("binding_protocol", &protocol),
        ("auth_enabled_sasl", &yes_no(scheme == Some(AuthScheme::Sasl))),
        ("auth_enabled_ascii", &yes_no(scheme == Some(AuthScheme::Text))),
        ("item_size_max", &cache.max_item_bytes),
        ("maxconns_fast", &yes_no(connections.refuse_over_limit)),
        ("slab_reassign", &"yes"),
        ("slab_automove", &(lru.automove as u8)),
        ("slab_automove_ratio", &format!("{:.2}", lru.automove_ratio)),
        ("slab_automove_window", &lru.automove_window),
        ("slab_chunk_max", &cache.lru.max_chunk_bytes),
        // There is no crawler or maintainer to report on, which is what "no" tells an exporter.
        ("lru_crawler", &"no"),
        ("lru_maintainer_thread", &"no"),
        ("lru_segmented", &yes_no(lru.is_segmented)),
        ("hot_lru_pct", &lru.hot_percent),
        ("warm_lru_pct", &lru.warm_percent),
        ("hot_max_factor", &format!("{:.2}", lru.hot_max_factor)),
        ("warm_max_factor", &format!("{:.2}", lru.warm_max_factor)),
        ("temp_lru", &"no"),
        ("flush_enabled", &yes_no(config.commands.flush_all)),
        ("dump_enabled", &yes_no(config.commands.dump)),
        ("hash_algorithm", &"foldhash"),
        ("idle_timeout", &connections.idle_timeout.unwrap_or_default().as_secs()),
        ("watcher_logbuf_size", &config.monitoring.watcher_buffer_bytes),
        ("track_sizes", &yes_no(config.monitoring.track_sizes)),
        ("ssl_enabled", &yes_no(tls.is_some())),
        ("ssl_chain_cert", &path(tls.map(|tls| tls.chain_file.as_path()))),
        ("ssl_key", &path(tls.map(|tls| tls.key_file.as_path()))),
        ("ssl_verify_mode", &verify_mode),
        ("ssl_keyformat", &(tls.map(|tls| tls.key_format).unwrap_or_default() as u8)),
        ("ssl_ciphers", &tls.and_then(|tls| tls.ciphers.as_deref()).unwrap_or("NULL")),
        ("ssl_ca_cert", &path(tls.and_then(|tls| tls.ca_file.as_deref()))),
        ("ssl_wbuf_size", &tls.map_or(0, |tls| tls.write_buffer_bytes)),
        ("ssl_session_cache", &yes_no(tls.is_some_and(|tls| tls.session_cache))),
        (
            "ssl_min_version",
            &if tls.is_none_or(|tls| tls.allow_tls12) { "tlsv1.2" } else { "tlsv1.3" },
        ),
        ("memory_file", &path(cache.restart_file.as_deref())),
        ("client_flags_size", &size_of::<u32>()),
        ("eviction", &if cache.eviction == EvictionGoal::Cost { "cost" } else { "hits" }),
        ("guarantee", &cache.guarantee_percent),
        ("preserve", &cache.preserve),
        ("keep_patterns", &cache.keep.as_ref().map_or(0, |patterns| patterns.len())),
        ("keep_share", &cache.keep_share_percent),
        ("compress", &yes_no(cache.compress)),
        ("low_watermark", &cache.low_watermark_percent),
        ("high_watermark", &cache.high_watermark_percent),
        ("max_items", &cache.max_items.unwrap_or(0)),
        ("sweep_batch", &cache.sweep_batch),
        ("transfer_budget", &connections.transfer_budget_bytes),
        ("stall_timeout", &connections.stall_timeout.as_secs_f64()),
        ("wildcard_delete", &yes_no(config.commands.wildcard_delete)),
        ("warm_from", &warm_from.as_deref().unwrap_or("NULL")),
        ("warm_timeout", &config.warm.as_ref().map_or(0, |warm| warm.timeout.as_millis())),
        ("sizing", &yes_no(config.monitoring.sizing)),
    ];
    let settings = settings.iter().map(|&(name, value)| (name, value.to_string()));
    let settings = settings.chain(flash(sources).into_iter().flatten());
    settings.map(|(name, value)| (name.into(), one_word(value.as_bytes()))).collect()
}

fn flash(sources: &Sources) -> Option<[(&'static str, String); 8]> {
    let (flash, tier) = (sources.config.flash.as_ref()?, sources.cache.tier()?);
    let files = flash.files.iter().map(|file| format!("{}:{}", file.path.display(), file.bytes));
    Some([
        ("ext_path", files.collect::<Vec<_>>().join(",")),
        ("ext_page_size", tier.geometry.segment_bytes.to_string()),
        ("ext_item_size", tier.tuning.least_item_bytes().to_string()),
        ("ext_threads", flash.readers.to_string()),
        ("ext_max_frag", format!("{:.2}", tier.tuning.most_compacted_share())),
        ("ext_recache_rate", tier.tuning.recache_rate().to_string()),
        ("flash_returns_to_ram", yes_no(tier.tuning.returns_to_ram()).into()),
        ("flash_buffered", yes_no(flash.is_buffered).into()),
    ])
}
