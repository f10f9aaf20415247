//! The validated configuration.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use regex::bytes::RegexSet;

use super::passwords::{AuthScheme, Passwords};

#[derive(Debug)]
pub struct Config {
    pub(crate) network: Network,
    pub(crate) connections: Connections,
    pub(crate) cache: CacheOptions,
    pub(crate) commands: Commands,
    pub(crate) monitoring: Monitoring,
    pub(crate) process: ProcessOptions,
    /// Present with `--flash` or `-o ext_path`.
    pub(crate) flash: Option<FlashOptions>,
    /// Present with `--warm-from`.
    pub(crate) warm: Option<WarmOptions>,
    /// Present with `-Z`.
    pub(crate) tls: Option<TlsOptions>,
    /// Present with `-Y` or `-S`.
    pub(crate) authentication: Option<Authentication>,
    /// What was ignored or repaired, for the log.
    pub(crate) warnings: Vec<String>,
    /// How `-m auto` or `-m PERCENT%` was worked out, for the log.
    pub(crate) memory_summary: Option<String>,
}

impl Config {
    /// Logs the notes and warnings from parsing the flags, which happens before the log is open.
    pub(crate) fn log_remarks(&self) {
        self.memory_summary.iter().for_each(|summary| log::info!("{summary}"));
        self.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
}

/// Where the server listens.
#[derive(Debug)]
pub(crate) struct Network {
    /// Never empty.
    pub(crate) endpoints: Vec<Endpoint>,
    /// `-p`, or else `-U`: 0 is no TCP and -1 any free port.
    pub(crate) port: i32,
    /// `-l` as given, joined by commas.
    pub(crate) interfaces: String,
    /// `-s`.
    pub(crate) unix_socket: Option<PathBuf>,
    /// `-a`: the permission bits of the unix socket.
    pub(crate) unix_mode: u32,
    /// `-b`.
    pub(crate) backlog: i32,
    /// `-B`, narrowed by `-Y` or `-S`. An endpoint may have its own.
    pub(crate) protocol: Protocol,
    /// `MEMCACHED_PORT_FILENAME`: where to write the ports that were bound.
    pub(crate) port_file: Option<PathBuf>,
}

/// One entry of `-l`, or the socket of `-s`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Endpoint {
    pub(crate) place: ListenAddress,
    pub(crate) protocol: Protocol,
    /// The endpoint's rule for client certificates, or `None` if it does not use TLS.
    pub(crate) tls: Option<ClientCertificates>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ListenAddress {
    /// `host` is an address, a name, or `*` for every interface. Port 0 is any free port.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Protocol {
    Auto,
    Ascii,
    Binary,
}

/// Whether a TLS listener asks clients for a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum ClientCertificates {
    #[default]
    Ignored,
    /// A client may go without a certificate, but one that it shows must be valid.
    Optional,
    Required,
}

#[derive(Clone, Debug)]
pub(crate) struct Connections {
    /// `-t`.
    pub(crate) threads: usize,
    /// `-c`.
    pub(crate) limit: usize,
    /// `-o maxconns_fast`: a client over the limit is turned away, not left in the backlog.
    pub(crate) refuse_over_limit: bool,
    /// `-R`.
    pub(crate) requests_per_event: usize,
    /// `-o idle_timeout`.
    pub(crate) idle_timeout: Option<Duration>,
    /// `--stall-timeout`.
    pub(crate) stall_timeout: Duration,
    /// `--transfer-budget`, already raised to what `-I` needs.
    pub(crate) transfer_budget_bytes: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct CacheOptions {
    /// `-m`.
    pub(crate) memory_bytes: usize,
    /// `-I`.
    pub(crate) max_item_bytes: usize,
    /// `--max-items`.
    pub(crate) max_items: Option<u64>,
    /// False with `-M`.
    pub(crate) evict: bool,
    /// False with `-C`.
    pub(crate) cas: bool,
    /// `--eviction`.
    pub(crate) eviction: EvictionGoal,
    /// `--guarantee`.
    pub(crate) guarantee_percent: u8,
    /// `--preserve`.
    pub(crate) preserve: usize,
    /// Whether `--preserve` was given. If not, the preserved items may use only spare memory.
    pub(crate) is_preserve_given: bool,
    /// `--keep`.
    pub(crate) keep: Option<RegexSet>,
    /// `--keep-share`.
    pub(crate) keep_share_percent: u8,
    /// `--compress`.
    pub(crate) compress: bool,
    /// `--low-watermark`, as free memory. Never above the high one.
    pub(crate) low_watermark_percent: f64,
    /// `--high-watermark`, as free memory.
    pub(crate) high_watermark_percent: f64,
    /// `--sweep-batch`.
    pub(crate) sweep_batch: usize,
    /// `-L`.
    pub(crate) large_pages: bool,
    /// `-e`.
    pub(crate) restart_file: Option<PathBuf>,
    /// `-f`.
    pub(crate) growth_factor: f64,
    /// `-n`.
    pub(crate) min_chunk_bytes: usize,
    pub(crate) lru: LruOptions,
}

/// The options of `-o` that change what memcached keeps. The defaults are memcached's.
#[derive(Clone, Debug)]
pub(crate) struct LruOptions {
    /// False with `no_lru_maintainer`.
    pub(crate) is_segmented: bool,
    /// `hot_lru_pct` and `warm_lru_pct`. Together they are at most 80.
    pub(crate) hot_percent: u32,
    pub(crate) warm_percent: u32,
    pub(crate) hot_max_factor: f64,
    pub(crate) warm_max_factor: f64,
    /// `slab_automove`, from 0 to 2, with its ratio and its window.
    pub(crate) automove: u32,
    pub(crate) automove_ratio: f64,
    pub(crate) automove_window: u32,
    /// `slab_chunk_max`.
    pub(crate) max_chunk_bytes: usize,
    /// Empty unless given.
    pub(crate) slab_sizes: Vec<usize>,
}

impl Default for LruOptions {
    fn default() -> Self {
        Self {
            is_segmented: true,
            hot_percent: 20,
            warm_percent: 40,
            hot_max_factor: 0.2,
            warm_max_factor: 2.0,
            automove: 1,
            automove_ratio: 0.8,
            automove_window: 10,
            max_chunk_bytes: 512 << 10,
            slab_sizes: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct FlashOptions {
    /// Never empty.
    pub(crate) files: Vec<FlashFile>,
    /// Whether any of the files is buffered.
    pub(crate) is_buffered: bool,
    /// `-o ext_item_size`.
    pub(crate) least_item_bytes: usize,
    /// `-o ext_threads`.
    pub(crate) readers: usize,
    /// `-o ext_max_frag`.
    pub(crate) most_compacted_share: f64,
    /// `-o ext_recache_rate`.
    pub(crate) recache_rate: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct FlashFile {
    pub(crate) path: PathBuf,
    pub(crate) bytes: u64,
    /// Named by `-o ext_path` and not by `--flash`. As in memcached, whatever file is there is
    /// then overwritten, whoever owns it, and the size may be more than its volume holds.
    pub(crate) is_ext_path: bool,
    /// Whether reads and writes go through the page cache, instead of using direct I/O.
    pub(crate) is_buffered: bool,
}

/// `--eviction`: what makes an item worth keeping in spare memory.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum EvictionGoal {
    Cost,
    Hits,
}

/// Which of the optional commands are served.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commands {
    /// True with `-A`.
    pub(crate) shutdown: bool,
    /// False with `-F`.
    pub(crate) flush_all: bool,
    /// `--wildcard-delete`.
    pub(crate) wildcard_delete: bool,
    /// False with `-X`.
    pub(crate) dump: bool,
    /// False with `-W`.
    pub(crate) watch: bool,
    /// True with `--test-clock`.
    pub(crate) debugtime: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Monitoring {
    /// `--http`.
    pub(crate) http: Option<SocketAddr>,
    /// `--page-keys`.
    pub(crate) page_keys: bool,
    /// False with `--no-sizing`.
    pub(crate) sizing: bool,
    /// `--trace-keys`.
    pub(crate) trace_keys: Option<RegexSet>,
    /// `-o track_sizes`.
    pub(crate) track_sizes: bool,
    /// Whether `stats detail` is on from the start, which `-D` asks for.
    pub(crate) detail: bool,
    /// `-D`, or a colon.
    pub(crate) prefix_delimiter: u8,
    /// `-o watcher_logbuf_size`: how far a watcher may fall behind before it loses lines.
    pub(crate) watcher_buffer_bytes: usize,
}

#[derive(Debug)]
pub(crate) struct ProcessOptions {
    /// `-d`.
    pub(crate) daemon: bool,
    /// `-P`.
    pub(crate) pid_file: Option<PathBuf>,
    /// `-u`.
    pub(crate) user: Option<String>,
    /// `-r`.
    pub(crate) core_dumps: bool,
    /// `-k`.
    pub(crate) lock_memory: bool,
    /// `logfile` in the file of `--config`.
    pub(crate) log_file: Option<PathBuf>,
    /// The number of `-v`.
    pub(crate) verbosity: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct WarmOptions {
    /// Never empty.
    pub(crate) sources: Vec<ServerName>,
    pub(crate) timeout: Duration,
    /// `--warm-until`, since the Unix epoch.
    pub(crate) until: Option<Duration>,
    pub(crate) access: RemoteAccess,
}

/// A server as the user names it: `HOST[:PORT]`, `tls:HOST[:PORT]`, `unix:PATH` or `/PATH`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ServerName {
    Tcp { host: String, port: u16, is_tls: bool },
    Unix(PathBuf),
}

/// The files that a client needs for servers with logins or TLS.
#[derive(Clone, Debug, Default)]
pub(crate) struct RemoteAccess {
    /// A password file as for `-Y`. Its first login is used.
    pub(crate) login_file: Option<PathBuf>,
    /// The authorities that sign the servers' certificates. Without it, the system's are trusted.
    pub(crate) ca_file: Option<PathBuf>,
    /// The client's own certificate chain.
    pub(crate) chain_file: Option<PathBuf>,
    /// Its private key, if that is not in the chain's file.
    pub(crate) key_file: Option<PathBuf>,
}

/// The `-o ssl_*` options.
#[derive(Clone, Debug)]
pub(crate) struct TlsOptions {
    pub(crate) chain_file: PathBuf,
    /// The chain's own file unless `ssl_key` names another.
    pub(crate) key_file: PathBuf,
    pub(crate) key_format: KeyFormat,
    /// The CA certificates for verifying clients. Without this file, no client certificate is
    /// valid.
    pub(crate) ca_file: Option<PathBuf>,
    /// `ssl_verify_mode`. This is only the default: each endpoint has its own resolved value.
    pub(crate) client_certificates: ClientCertificates,
    /// An OpenSSL cipher list, which governs TLS 1.2 only.
    pub(crate) ciphers: Option<String>,
    pub(crate) allow_tls12: bool,
    pub(crate) session_cache: bool,
    /// `ssl_wbuf_size`.
    pub(crate) write_buffer_bytes: usize,
}

/// The discriminants are the values of `ssl_keyformat`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum KeyFormat {
    #[default]
    Pem = 1,
    Der = 2,
}

#[derive(Clone, Debug)]
pub(crate) struct Authentication {
    pub(crate) scheme: AuthScheme,
    pub(crate) passwords: Arc<Passwords>,
}
