//! The command line as it is typed. The doc comments here are the text of `--help`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, Args, Parser, ValueEnum};

use super::flash;
use super::memory::MemoryLimit;
use super::settings::{EvictionGoal, FlashFile, Protocol};
use super::values::{self, GIB, KIB, MIB, choice, file, number, size};
use super::warm::WarmFlags;

const AFTER_HELP: &str = "\
Extended options, as in -o idle_timeout=60,track_sizes:
  idle_timeout=SECONDS    Close connections that are idle for this long
  no_maxconns_fast        Leave clients over -c waiting instead of refusing them
  track_sizes             Turn on `stats sizes`
  watcher_logbuf_size=KB  How far a watcher may fall behind [default: 256]
  ext_path=FILE:SIZE      As --flash, but buffered, and overwrites whatever file is there
  ext_item_size=BYTES     Keep smaller items in RAM [default: 0]
  ext_threads=N           Threads that read from flash [default: 4 to 16, by -m]
  ext_max_frag=SHARE      Compact a segment only if at most this much is live [default: 0.8]
  ext_recache_rate=0      Never bring a value back to RAM
  ssl_chain_cert=FILE     The server's certificate chain, in PEM
  ssl_key=FILE            Its private key, if that is not in the same file
  ssl_keyformat=N         1 for PEM, 2 for DER [default: 1]
  ssl_ca_cert=FILE        The authorities that sign client certificates
  ssl_verify_mode=N       Client certificates: 0 ignored, 1 optional, 2 or 3 required
  ssl_min_version=N       2 for TLS 1.2, 3 for TLS 1.3 [default: 2]
  ssl_ciphers=LIST        An OpenSSL cipher list for TLS 1.2
  ssl_session_cache       Let clients resume TLS sessions

memcached's LRU and slab options change what --guarantee keeps. Its other tuning options are
accepted, and logged as having no effect.

Environment:
  EBBCACHE_LISTEN          The default for -l
  MEMCACHED_SASL_PWDB      The file of user:password lines for -S
  MEMCACHED_PORT_FILENAME  A file to write the bound ports to";

/// A drop-in replacement for memcached that frees expired items on time and keeps what is costly
/// to recompute
#[derive(Debug, Parser)]
#[command(name = "ebbcache", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(disable_help_flag = true, disable_version_flag = true)]
// As with getopt, a later flag replaces an earlier one and a long name may be cut short.
#[command(args_override_self = true, infer_long_args = true)]
pub(super) struct CommandLine {
    #[command(flatten, next_help_heading = "Listening")]
    pub(super) listening: ListenFlags,
    #[command(flatten, next_help_heading = "Connections")]
    pub(super) connections: ConnectionFlags,
    #[command(flatten, next_help_heading = "Memory")]
    pub(super) memory: MemoryFlags,
    #[command(flatten, next_help_heading = "Eviction and expiry")]
    pub(super) reclaiming: EvictionFlags,
    #[command(flatten, next_help_heading = "Warming")]
    pub(super) warming: WarmFlags,
    #[command(flatten, next_help_heading = "Access")]
    pub(super) access: AccessControlFlags,
    #[command(flatten, next_help_heading = "Monitoring")]
    pub(super) monitoring: MonitoringFlags,
    #[command(flatten, next_help_heading = "Process")]
    pub(super) process: ProcessFlags,
    #[command(flatten, next_help_heading = "Compatibility")]
    pub(super) compatibility: CompatibilityFlags,
    #[command(flatten, next_help_heading = "About")]
    pub(super) about: AboutFlags,
}

#[derive(Debug, Args)]
pub(super) struct ListenFlags {
    /// TCP port; -1 picks a free one and 0 turns TCP off [default: 11211]
    #[arg(short, long, value_name = "PORT")]
    #[arg(allow_negative_numbers = true, value_parser = number(-1..=65535))]
    pub(super) port: Option<i32>,

    /// HOST, HOST:PORT or * for every interface; repeat it or use commas. Prefixes: notls:, btls:,
    /// mtls:, proto[ascii]:, proto[binary]: [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR")]
    pub(super) listen: Vec<String>,

    /// Listen on a unix socket instead of TCP
    #[arg(short = 's', long, value_name = "FILE", value_parser = file())]
    pub(super) unix_socket: Option<PathBuf>,

    /// Permissions of the unix socket, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700")]
    #[arg(value_parser = values::permissions)]
    pub(super) unix_mask: u32,

    /// Connections that may wait to be accepted
    #[arg(short = 'b', long, value_name = "N", default_value = "1024")]
    #[arg(value_parser = number(-1..=i32::MAX))]
    pub(super) listen_backlog: i32,

    /// Serve only this protocol; ascii includes meta [default: auto]
    #[arg(short = 'B', long, value_name = "NAME", value_parser = choice::<Protocol>())]
    pub(super) protocol: Option<Protocol>,
}

#[derive(Debug, Args)]
pub(super) struct ConnectionFlags {
    /// Worker threads
    #[arg(short, long, value_name = "N", default_value = "4")]
    #[arg(value_parser = number(1..=1024_usize))]
    pub(super) threads: usize,

    /// Most connections at once
    #[arg(short, long, value_name = "N", default_value = "1024")]
    #[arg(value_parser = number(1..=i32::MAX as usize))]
    pub(super) conn_limit: usize,

    /// Memory for transfers in progress, on top of -m; raised to hold two of -I
    /// [default: a sixteenth of -m, and at least 32m]
    #[arg(long, value_name = "SIZE")]
    #[arg(value_parser = size(1, MIB..=1024 * GIB))]
    pub(super) transfer_budget: Option<usize>,

    /// Close a connection that stalls in mid-transfer for this long
    #[arg(long, value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = number(0.1..=86_400.0))]
    pub(super) stall_timeout: f64,

    /// Batches of up to 32 requests served for one connection before the others have a turn
    #[arg(short = 'R', long, value_name = "N", default_value = "20")]
    #[arg(value_parser = number(1..=i32::MAX as usize))]
    pub(super) max_reqs_per_event: usize,
}

#[derive(Debug, Args)]
pub(super) struct MemoryFlags {
    /// Memory for items and their index, in megabytes or with a suffix (4g). A share (75%) of the
    /// cgroup's limit, or else of the machine, covers the whole process; auto takes all that the
    /// cgroup's limit safely allows
    #[arg(short, long, value_name = "MB", default_value = "64")]
    #[arg(value_parser = MemoryLimit::parse)]
    pub(super) memory_limit: MemoryLimit,

    /// Largest item, from 1k to 1024m and at most half of -m
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m")]
    #[arg(value_parser = size(1, KIB..=GIB))]
    pub(super) max_item_size: usize,

    /// Most items at once
    #[arg(long, value_name = "N", value_parser = number(1..=u64::MAX))]
    pub(super) max_items: Option<u64>,

    /// Save the items here on a graceful stop and load them at the next start
    #[arg(short = 'e', long, value_name = "FILE", value_parser = file())]
    pub(super) memory_file: Option<PathBuf>,

    /// Move values to this file instead of evicting them, as in /data/cache:100g; repeatable
    #[arg(long, value_name = "FILE:SIZE")]
    #[arg(value_parser = OsStringValueParser::new().try_map(flash::file))]
    pub(super) flash: Vec<FlashFile>,

    /// Let the system's page cache hold parts of the flash files, on top of -m; the default for
    /// -o ext_path
    #[arg(long, overrides_with = "flash_direct")]
    pub(super) flash_buffered: bool,

    /// Use direct I/O for the flash files, bypassing the page cache; the default for --flash
    #[arg(long)]
    pub(super) flash_direct: bool,

    /// Keep the process out of swap
    #[arg(short = 'k', long)]
    pub(super) lock_memory: bool,

    /// Ask the system for huge pages
    #[arg(short = 'L', long)]
    pub(super) enable_largepages: bool,

    /// Hand out no CAS tokens
    #[arg(short = 'C', long)]
    pub(super) disable_cas: bool,
}

#[derive(Debug, Args)]
pub(super) struct EvictionFlags {
    /// Refuse writes when full instead of evicting
    #[arg(short = 'M', long)]
    pub(super) disable_evictions: bool,

    /// Keep what is costly to recompute, or only what is read most
    #[arg(long, value_name = "POLICY", default_value = "cost")]
    #[arg(value_parser = choice::<EvictionGoal>())]
    pub(super) eviction: EvictionGoal,

    /// Keep all that a memcached with this share of -m would keep; the rest of the memory holds the most valuable items
    #[arg(long, value_name = "PERCENT", default_value = "100", value_parser = number(0..=100_u8))]
    pub(super) guarantee: u8,

    /// Evict the N costliest items only when nothing else is left [default: 10, in spare memory only]
    #[arg(long, value_name = "N", value_parser = number(0..=1000_usize))]
    pub(super) preserve: Option<usize>,

    /// Evict matching keys last; repeatable
    #[arg(long, value_name = "REGEX")]
    pub(super) keep: Vec<String>,

    /// The share of memory that --keep may protect
    #[arg(long, value_name = "PERCENT", default_value = "25", value_parser = number(0..=90_u8))]
    pub(super) keep_share: u8,

    /// Compress values instead of evicting them when memory is short
    #[arg(long)]
    pub(super) compress: bool,

    /// Start evicting in the background when less than this is free
    #[arg(long, value_name = "PERCENT", default_value = "0.25")]
    #[arg(value_parser = number(0.0..=50.0))]
    pub(super) low_watermark: f64,

    /// Stop evicting in the background when this much is free
    #[arg(long, value_name = "PERCENT", default_value = "0.5")]
    #[arg(value_parser = number(0.0..=50.0))]
    pub(super) high_watermark: f64,

    /// Items the sweeper frees each time it locks a shard
    #[arg(long, value_name = "N", default_value = "64")]
    #[arg(value_parser = number(1..=1_000_000_usize))]
    pub(super) sweep_batch: usize,
}

#[derive(Debug, Args)]
pub(super) struct AccessControlFlags {
    /// Serve TLS; needs -o ssl_chain_cert
    #[arg(short = 'Z', long)]
    pub(super) enable_ssl: bool,

    /// Require a login from this file of user:password lines (text protocol)
    #[arg(short = 'Y', long, value_name = "FILE", value_parser = file())]
    pub(super) auth_file: Option<PathBuf>,

    /// Require a SASL PLAIN login from $MEMCACHED_SASL_PWDB (binary protocol)
    #[arg(short = 'S', long, conflicts_with = "auth_file")]
    pub(super) enable_sasl: bool,

    /// Allow `shutdown`
    #[arg(short = 'A', long)]
    pub(super) enable_shutdown: bool,

    /// Refuse `flush_all` and `flush_prefix`
    #[arg(short = 'F', long)]
    pub(super) disable_flush_all: bool,

    /// Make a delete of `PREFIX*` remove every key that starts with PREFIX
    // `--w` was short for it before other flags began with that letter.
    #[arg(long, alias = "w")]
    pub(super) wildcard_delete: bool,

    /// Refuse the commands that list keys
    #[arg(short = 'X', long)]
    pub(super) disable_dumping: bool,

    /// Refuse `watch`
    #[arg(short = 'W', long)]
    pub(super) disable_watch: bool,

    /// Allow `debugtime N`, which moves the clock on; for tests
    #[arg(long)]
    pub(super) test_clock: bool,
}

#[derive(Debug, Args)]
pub(super) struct MonitoringFlags {
    /// Serve /metrics, /healthz, /readyz and a status page here
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket_address)]
    pub(super) http: Option<SocketAddr>,

    /// Show hot keys and the largest prefixes on the status page, which has no login
    #[arg(long, conflicts_with = "disable_dumping")]
    pub(super) page_keys: bool,

    /// Do not sample keys for `stats sizing`
    #[arg(long)]
    pub(super) no_sizing: bool,

    /// Log the arrival and departure of matching keys; repeatable
    #[arg(long, value_name = "REGEX")]
    pub(super) trace_keys: Vec<String>,

    /// Turn on `stats detail`, with this character ending a key's prefix
    #[arg(short = 'D', value_name = "CHAR", value_parser = values::delimiter)]
    pub(super) delimiter: Option<u8>,

    /// Log more; repeatable
    #[arg(short, long, action = ArgAction::Count)]
    pub(super) verbose: u8,
}

#[derive(Debug, Args)]
pub(super) struct ProcessFlags {
    /// Read options from a file such as /etc/memcached.conf; later flags override them
    #[arg(long, value_name = "FILE", value_parser = file())]
    config: Option<PathBuf>,

    /// Check the flags and the files that they name, and exit without listening
    #[arg(long)]
    pub(super) check: bool,

    /// Go into the background once the server is ready
    #[arg(short, long)]
    pub(super) daemon: bool,

    /// Write the process id here
    #[arg(short = 'P', long, value_name = "FILE", value_parser = file())]
    pub(super) pidfile: Option<PathBuf>,

    /// When started as root, run as this user
    #[arg(short, long, value_name = "USER")]
    pub(super) user: Vec<String>,

    /// Raise the limit on core files
    #[arg(short = 'r', long)]
    pub(super) enable_coredumps: bool,
}

#[derive(Debug, Args)]
pub(super) struct CompatibilityFlags {
    /// Extended options, separated by commas; see below
    #[arg(short = 'o', long, value_name = "OPTIONS")]
    pub(super) extended: Vec<String>,

    /// UDP is not served; without -p, this is the TCP port
    #[arg(short = 'U', long, value_name = "PORT")]
    #[arg(allow_negative_numbers = true, value_parser = number(-1..=65535))]
    pub(super) udp_port: Option<i32>,

    /// The step between memcached's size classes, which the guarantee follows [default: 1.25]
    #[arg(short = 'f', long, value_name = "FACTOR", value_parser = number(1.0..=1000.0))]
    pub(super) slab_growth_factor: Option<f64>,

    /// The room for key and value in memcached's smallest class [default: 48]
    #[arg(short = 'n', long, value_name = "BYTES", value_parser = number(1..=GIB))]
    pub(super) slab_min_size: Option<usize>,

    /// No effect: connections are spread evenly over the workers
    #[arg(short = 'N', long, alias = "napi_ids", value_name = "N")]
    #[arg(value_parser = number(1..=1024_usize))]
    pub(super) napi_ids: Option<usize>,
}

#[derive(Debug, Args)]
pub(super) struct AboutFlags {
    /// Print this help
    #[arg(short, long, action = ArgAction::Help)]
    help: (),

    /// Print the version
    #[arg(short = 'V', long, action = ArgAction::Version)]
    version: (),

    /// Print the license
    #[arg(short = 'i', long)]
    pub(super) license: bool,

    /// Print the man page or a shell's completions
    #[arg(long, value_name = "WHAT")]
    pub(super) generate: Option<Document>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}
