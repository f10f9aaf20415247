//! The options of `-o`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};

use super::flash::{self, FlashChoices};
use super::settings::{ClientCertificates, KeyFormat, LruOptions, TlsOptions};
use super::values::{GIB, KIB, number, numeric_starts, path, size};

/// Options that tune parts of memcached which ebbcache does not have. Their values are not read.
const WITHOUT_EFFECT: &[&str] = &[
    "drop_privileges",
    "hash_algorithm",
    "hashpower",
    "inline_ascii_resp",
    "lru_crawler",
    "lru_crawler_sleep",
    "lru_crawler_tocrawl",
    "modern",
    "no_drop_privileges",
    "no_hashexpand",
    "no_inline_ascii_resp",
    "no_lru_crawler",
    "read_buf_mem_limit",
    "relaxed_privileges",
    "resp_obj_mem_limit",
    "slab_automove_freeratio",
    "slab_reassign",
    "sock_cookie_id",
    "ssl_kernel_tls",
    "tail_repair_time",
    "temporary_ttl",
    "worker_logbuf_size",
];

const TLS_FILES: [&str; 3] = ["ssl_chain_cert", "ssl_key", "ssl_ca_cert"];

#[derive(Debug, Default)]
pub(super) struct Extended {
    pub(super) idle_timeout: Option<Duration>,
    pub(super) queue_over_limit: bool,
    pub(super) track_sizes: bool,
    pub(super) watcher_buffer_bytes: Option<usize>,
    pub(super) ignored: Vec<String>,
    pub(super) warnings: Vec<String>,
    pub(super) flash: FlashChoices,
    pub(super) lru: LruOptions,
    tls: TlsChoices,
}

#[derive(Debug, Default)]
struct TlsChoices {
    chain_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    key_format: KeyFormat,
    ca_file: Option<PathBuf>,
    client_certificates: ClientCertificates,
    ciphers: Option<String>,
    only_tls13: bool,
    session_cache: bool,
    write_buffer_bytes: Option<usize>,
}

impl Extended {
    /// Reads the value of each `-o`. `tls` tells whether `-Z` was given.
    pub(super) fn parse(lists: &[String], tls: bool) -> anyhow::Result<Self> {
        let mut extended = Self::default();
        let options = lists.iter().flat_map(|list| list.split(',')).map(str::trim);
        for option in options.filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if option.ends_with('=')
                && (name == "idle_timeout" || !tls && TLS_FILES.contains(&name))
            {
                extended.warnings.push(format!("ignoring -o {name}, whose value is empty"));
                continue;
            }
            match extended.lru.apply(name, value) {
                Ok(true) => {}
                Ok(false) => {
                    extended.apply(name, value).map_err(|why| anyhow!("-o {option}: {why}"))?
                }
                // Only warn of an invalid LRU option, so that a command line that started an
                // earlier release still starts.
                Err(why) => extended.warnings.push(format!("ignoring -o {option:?}: {why}")),
            }
            if !tls && name.starts_with("ssl_") {
                extended.ignore(&format!("{name} (without -Z)"));
            }
        }
        extended.warnings.extend(extended.lru.check());
        Ok(extended)
    }

    fn apply(&mut self, name: &str, value: &str) -> Result<(), String> {
        match name {
            "idle_timeout" => self.read_idle_timeout(value)?,
            "maxconns_fast" => self.queue_over_limit = false,
            "no_maxconns_fast" => self.queue_over_limit = true,
            "track_sizes" => self.track_sizes = true,
            "watcher_logbuf_size" => self.watcher_buffer_bytes = Some(size(KIB, KIB..=GIB)(value)?),
            "ssl_chain_cert" => self.tls.chain_file = Some(path(value)?),
            "ssl_key" => self.tls.key_file = Some(path(value)?),
            "ssl_ca_cert" => self.tls.ca_file = Some(path(value)?),
            "ssl_keyformat" => self.tls.key_format = key_format(value)?,
            "ssl_verify_mode" => self.tls.client_certificates = verify_mode(value)?,
            "ssl_ciphers" => self.tls.ciphers = Some(value.into()),
            "ssl_session_cache" => self.tls.session_cache = true,
            "ssl_min_version" => {
                let version = number(0..=3)(value)?;
                self.tls.only_tls13 = version == 3;
                if version < 2 {
                    self.ignore("ssl_min_version (below TLS 1.2)");
                }
            }
            "ssl_wbuf_size" => {
                self.tls.write_buffer_bytes = Some(size(KIB, KIB..=GIB)(value)?);
                self.ignore(name);
            }
            _ if WITHOUT_EFFECT.contains(&name) || flash::WITHOUT_EFFECT.contains(&name) => {
                self.ignore(name)
            }
            _ if self.flash.apply(name, value)? => {}
            _ if name.starts_with("proxy_") => return Err("the proxy is not supported".into()),
            _ => return Err("unknown option; see --help".into()),
        }
        Ok(())
    }

    /// As with memcached's flags, the number may have other text after it.
    fn read_idle_timeout(&mut self, value: &str) -> Result<(), String> {
        let parse = number(0..=u64::from(u32::MAX));
        let seconds = parse(value).or_else(|why| {
            // Refuse if the dropped text looks like another option or a flag.
            let fits =
                |&(start, rest): &(&str, &str)| parse(start).is_ok() && !rest.contains(['-', '_']);
            let (start, dropped) = numeric_starts(value).find(fits).ok_or(why)?;
            self.warnings.push(format!(
                "-o idle_timeout={value:?} is read as {start} seconds, dropping {dropped:?}"
            ));
            parse(start)
        })?;
        self.idle_timeout = (seconds > 0).then(|| Duration::from_secs(seconds));
        Ok(())
    }

    fn ignore(&mut self, name: &str) {
        let option = format!("-o {name}");
        if !self.ignored.contains(&option) {
            self.ignored.push(option);
        }
    }

    /// The TLS settings, for use with `-Z`.
    pub(super) fn tls_options(&self) -> anyhow::Result<TlsOptions> {
        let tls = &self.tls;
        let chain_file = tls.chain_file.clone().context("-Z needs -o ssl_chain_cert=FILE")?;
        if tls.key_format == KeyFormat::Der && tls.key_file.is_none() {
            bail!("-o ssl_keyformat=2 needs -o ssl_key=FILE");
        }
        Ok(TlsOptions {
            key_file: tls.key_file.clone().unwrap_or_else(|| chain_file.clone()),
            chain_file,
            key_format: tls.key_format,
            ca_file: tls.ca_file.clone(),
            client_certificates: tls.client_certificates,
            ciphers: tls.ciphers.clone(),
            allow_tls12: !tls.only_tls13,
            session_cache: tls.session_cache,
            write_buffer_bytes: tls.write_buffer_bytes.unwrap_or(16 * KIB),
        })
    }
}

fn key_format(value: &str) -> Result<KeyFormat, String> {
    match value.to_ascii_uppercase().as_str() {
        "1" | "PEM" => Ok(KeyFormat::Pem),
        "2" | "DER" => Ok(KeyFormat::Der),
        _ => Err("expected 1 (PEM) or 2 (DER)".into()),
    }
}

fn verify_mode(value: &str) -> Result<ClientCertificates, String> {
    Ok(match number(0..=3)(value)? {
        0 => ClientCertificates::Ignored,
        1 => ClientCertificates::Optional,
        // 3 is "required, but not again on renegotiation", and there is no renegotiation.
        _ => ClientCertificates::Required,
    })
}
