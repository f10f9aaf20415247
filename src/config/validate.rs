//! Checks the flags against one another and builds the [`Config`].

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use regex::bytes::{RegexSet, RegexSetBuilder};

use super::extended::Extended;
use super::flags::CommandLine;
use super::listen;
use super::memory::{self, MemoryPlan, ProcessNeeds};
use super::passwords::{AuthScheme, Passwords, SASLDB_ADVICE};
use super::settings::{
    Authentication, CacheOptions, ClientCertificates, Commands, Config, Connections, Endpoint,
    FlashOptions, ListenAddress, Monitoring, Network, ProcessOptions, Protocol, TlsOptions,
};
use super::system_memory::SystemMemory;
use super::values::{KIB, size_text};

const DEFAULT_PORT: i32 = 11211;
const LOOPBACK: &str = "127.0.0.1";

/// The inputs other than the flags. An empty environment variable counts as unset.
#[derive(Default)]
pub(super) struct Environment {
    pub(super) listen: Option<String>,
    pub(super) port_file: Option<PathBuf>,
    pub(super) sasl_passwords: Option<PathBuf>,
    pub(super) memory: SystemMemory,
    /// Whether the program was started under the name `memcached`.
    pub(super) is_named_memcached: bool,
}

impl Environment {
    pub(super) fn of_process(program: &Path) -> Self {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        Self {
            listen: variable("EBBCACHE_LISTEN").map(|list| list.to_string_lossy().into_owned()),
            port_file: variable("MEMCACHED_PORT_FILENAME").map(PathBuf::from),
            sasl_passwords: variable("MEMCACHED_SASL_PWDB").map(PathBuf::from),
            memory: SystemMemory::of_process(),
            is_named_memcached: program.ends_with("memcached"),
        }
    }
}

/// `repairs` are the warnings from repairing the command line.
pub(super) fn config(
    flags: CommandLine,
    repairs: Vec<String>,
    environment: &Environment,
) -> anyhow::Result<Config> {
    let mut extended = Extended::parse(&flags.compatibility.extended, flags.access.enable_ssl)?;
    let memory = memory_plan(&flags, environment)?;
    let flash = flash(&flags, &memory, &mut extended)?;
    let tls = flags.access.enable_ssl.then(|| extended.tls_options()).transpose()?;
    let network = network(&flags, environment, tls.as_ref())?;
    let of_tls = check_authorities(&network.endpoints, tls.as_ref())?;
    let authentication = authentication(&flags, environment)?;
    let of_passwords = authentication.iter().filter_map(|access| access.passwords.warning());
    let of_parts = [memory.warning.clone(), of_tls, loopback_warning(&flags, environment)];
    let of_parts = of_parts.into_iter().flatten().chain(of_passwords).collect();
    Ok(Config {
        network,
        connections: connections(&flags, &memory, &extended),
        cache: cache(&flags, &extended, &memory)?,
        commands: commands(&flags),
        monitoring: monitoring(&flags, &extended)?,
        process: process(&flags),
        flash,
        warm: flags.warming.options()?,
        tls,
        authentication,
        warnings: [repairs, warnings(&flags, extended), of_parts].concat(),
        memory_summary: memory.summary,
    })
}

/// Rejects the values that are invalid whatever other flags are given. This is for checking one
/// line of a configuration file.
pub(super) fn each_alone(flags: &CommandLine) -> anyhow::Result<()> {
    Extended::parse(&flags.compatibility.extended, false)?;
    key_patterns(&flags.reclaiming.keep).context("--keep")?;
    key_patterns(&flags.monitoring.trace_keys).context("--trace-keys")?;
    if !flags.listening.listen.is_empty() && !has_empty_listen(flags) {
        let lenient = listen::Defaults {
            port: 0,
            protocol: Protocol::Auto,
            protocol_is_fixed: false,
            tls: Some(ClientCertificates::Ignored),
        };
        listen::endpoints(&flags.listening.listen.join(",").replace(' ', ""), &lenient)?;
    }
    Ok(())
}

fn network(
    flags: &CommandLine,
    environment: &Environment,
    tls: Option<&TlsOptions>,
) -> anyhow::Result<Network> {
    let listening = &flags.listening;
    let login_protocol = login_protocol(flags)?;
    let protocol = login_protocol.or(listening.protocol).unwrap_or(Protocol::Auto);
    let port = listening.port.or(udp_port(flags)).unwrap_or(DEFAULT_PORT);
    let interfaces = if listening.listen.is_empty() {
        environment.listen.as_deref().unwrap_or(LOOPBACK).replace(' ', "")
    } else if has_empty_listen(flags) {
        // Ignore `EBBCACHE_LISTEN` here: the missing address may have been meant to be narrower.
        LOOPBACK.into()
    } else {
        listening.listen.join(",").replace(' ', "")
    };

    let endpoints = if let Some(path) = &listening.unix_socket {
        vec![Endpoint { place: ListenAddress::Unix(path.clone()), protocol, tls: None }]
    } else {
        ensure!(
            port != 0,
            "-p 0 turns TCP off and UDP is not served, so without -s nothing else listens"
        );
        let defaults = listen::Defaults {
            port: u16::try_from(port).unwrap_or(0),
            protocol,
            protocol_is_fixed: login_protocol.is_some(),
            tls: tls.map(|tls| tls.client_certificates),
        };
        listen::endpoints(&interfaces, &defaults)?
    };
    Ok(Network {
        endpoints,
        port,
        interfaces,
        unix_socket: listening.unix_socket.clone(),
        unix_mode: listening.unix_mask,
        backlog: listening.listen_backlog,
        protocol,
        port_file: environment.port_file.clone(),
    })
}

/// Without `ssl_ca_cert` no client certificate is valid, as in memcached. Returns a warning if that
/// turns some clients away, and fails if it turns all of them away.
fn check_authorities(
    endpoints: &[Endpoint],
    tls: Option<&TlsOptions>,
) -> anyhow::Result<Option<String>> {
    if tls.is_none_or(|tls| tls.ca_file.is_some()) {
        return Ok(None);
    }
    let count = |mode| endpoints.iter().filter(|endpoint| endpoint.tls == Some(mode)).count();
    let requiring = count(ClientCertificates::Required);
    ensure!(
        requiring < endpoints.len(),
        "requiring client certificates (ssl_verify_mode or mtls:) needs -o ssl_ca_cert=FILE"
    );
    let refused = if requiring > 0 {
        "every client of a listener that requires a certificate"
    } else if count(ClientCertificates::Optional) > 0 {
        "a client that presents a certificate"
    } else {
        return Ok(None);
    };
    Ok(Some(format!("there is no -o ssl_ca_cert, so {refused} is refused")))
}

/// A unit or a script that was written for memcached may rely on its wider default for `-l`.
fn loopback_warning(flags: &CommandLine, environment: &Environment) -> Option<String> {
    let listening = &flags.listening;
    let is_default = listening.listen.is_empty()
        && listening.unix_socket.is_none()
        && environment.listen.is_none();
    (is_default && environment.is_named_memcached).then(|| {
        format!(
            "there is no -l, so only {LOOPBACK} is served and other machines cannot connect, \
             whereas memcached would listen on every interface. Add -l '*' or set \
             EBBCACHE_LISTEN='*' to serve them, or add -l {LOOPBACK} to silence this warning"
        )
    })
}

fn udp_port(flags: &CommandLine) -> Option<i32> {
    flags.compatibility.udp_port.filter(|&port| port != 0)
}

/// Whether `-l` was given and names no address.
fn has_empty_listen(flags: &CommandLine) -> bool {
    let lists = &flags.listening.listen;
    !lists.is_empty() && lists.iter().all(|list| listen::entries(list).next().is_none())
}

/// The one protocol in which clients can log in, if they must.
fn login_protocol(flags: &CommandLine) -> anyhow::Result<Option<Protocol>> {
    let allows = |protocol| flags.listening.protocol.is_none_or(|chosen| chosen == protocol);
    if flags.access.enable_sasl {
        ensure!(allows(Protocol::Binary), "-S works only with -B binary");
        Ok(Some(Protocol::Binary))
    } else if flags.access.auth_file.is_some() {
        ensure!(allows(Protocol::Ascii), "-Y works only with -B ascii");
        Ok(Some(Protocol::Ascii))
    } else {
        Ok(None)
    }
}

fn authentication(
    flags: &CommandLine,
    environment: &Environment,
) -> anyhow::Result<Option<Authentication>> {
    let (scheme, path) = if flags.access.enable_sasl {
        let missing = || format!("-S needs MEMCACHED_SASL_PWDB to be set. {SASLDB_ADVICE}");
        (AuthScheme::Sasl, environment.sasl_passwords.as_ref().with_context(missing)?)
    } else if let Some(path) = &flags.access.auth_file {
        (AuthScheme::Text, path)
    } else {
        return Ok(None);
    };
    Ok(Some(Authentication { scheme, passwords: Arc::new(Passwords::load(path, scheme)?) }))
}

fn memory_plan(flags: &CommandLine, environment: &Environment) -> anyhow::Result<MemoryPlan> {
    let needs = ProcessNeeds {
        transfer_bytes: flags.connections.transfer_budget,
        max_item_bytes: flags.memory.max_item_size,
        threads: flags.connections.threads,
        connections: flags.connections.conn_limit,
        has_tls: flags.access.enable_ssl,
    };
    memory::plan(flags.memory.memory_limit, &needs, environment.memory)
}

fn connections(flags: &CommandLine, plan: &MemoryPlan, extended: &Extended) -> Connections {
    Connections {
        threads: flags.connections.threads,
        limit: flags.connections.conn_limit,
        refuse_over_limit: !extended.queue_over_limit,
        requests_per_event: flags.connections.max_reqs_per_event,
        idle_timeout: extended.idle_timeout,
        stall_timeout: Duration::from_secs_f64(flags.connections.stall_timeout),
        transfer_budget_bytes: plan.transfer_bytes,
    }
}

fn cache(
    flags: &CommandLine,
    extended: &Extended,
    plan: &MemoryPlan,
) -> anyhow::Result<CacheOptions> {
    let (memory, reclaiming) = (&flags.memory, &flags.reclaiming);
    ensure!(
        memory.max_item_size <= plan.cache_bytes / 2,
        "the largest item (-I {}) may take at most half of the memory (-m {})",
        size_text(memory.max_item_size),
        size_text(plan.cache_bytes),
    );
    ensure!(
        reclaiming.low_watermark <= reclaiming.high_watermark,
        "--low-watermark {} is above --high-watermark {}",
        reclaiming.low_watermark,
        reclaiming.high_watermark,
    );
    Ok(CacheOptions {
        memory_bytes: plan.cache_bytes,
        max_item_bytes: memory.max_item_size,
        max_items: memory.max_items,
        evict: !reclaiming.disable_evictions,
        cas: !memory.disable_cas,
        eviction: reclaiming.eviction,
        guarantee_percent: reclaiming.guarantee,
        preserve: reclaiming.preserve.unwrap_or(10),
        is_preserve_given: reclaiming.preserve.is_some(),
        keep: key_patterns(&reclaiming.keep).context("--keep")?,
        keep_share_percent: reclaiming.keep_share,
        compress: reclaiming.compress,
        low_watermark_percent: reclaiming.low_watermark,
        high_watermark_percent: reclaiming.high_watermark,
        sweep_batch: reclaiming.sweep_batch,
        large_pages: memory.enable_largepages,
        restart_file: memory.memory_file.clone(),
        growth_factor: flags.compatibility.slab_growth_factor.unwrap_or(1.25),
        min_chunk_bytes: flags.compatibility.slab_min_size.unwrap_or(48),
        lru: extended.lru.clone(),
    })
}

fn flash(
    flags: &CommandLine,
    plan: &MemoryPlan,
    extended: &mut Extended,
) -> anyhow::Result<Option<FlashOptions>> {
    let (memory, choices) = (&flags.memory, &extended.flash);
    let sizes = (plan.cache_bytes, flags.connections.threads);
    let io_flag =
        [("--flash-buffered", memory.flash_buffered), ("--flash-direct", memory.flash_direct)];
    let io_flag = io_flag.into_iter().find_map(|(name, is_given)| is_given.then_some(name));
    let is_buffered = io_flag.map(|_| memory.flash_buffered);
    let options = choices.options(&memory.flash, is_buffered, sizes, &mut extended.warnings)?;
    if options.is_none() {
        let given = choices.given.iter().map(|name| format!("-o {name}"));
        let given = given.chain(io_flag.map(String::from));
        extended.ignored.extend(given.map(|option| format!("{option} (without a flash file)")));
    }
    Ok(options)
}

fn key_patterns(patterns: &[String]) -> Result<Option<RegexSet>, regex::Error> {
    // Keys are bytes, so `.` must also match what is not UTF-8.
    let compile = || RegexSetBuilder::new(patterns).unicode(false).build();
    (!patterns.is_empty()).then(compile).transpose()
}

fn commands(flags: &CommandLine) -> Commands {
    Commands {
        shutdown: flags.access.enable_shutdown,
        flush_all: !flags.access.disable_flush_all,
        wildcard_delete: flags.access.wildcard_delete,
        dump: !flags.access.disable_dumping,
        watch: !flags.access.disable_watch,
        debugtime: flags.access.test_clock,
    }
}

fn monitoring(flags: &CommandLine, extended: &Extended) -> anyhow::Result<Monitoring> {
    let monitoring = &flags.monitoring;
    Ok(Monitoring {
        http: monitoring.http,
        page_keys: monitoring.page_keys,
        sizing: !monitoring.no_sizing,
        trace_keys: key_patterns(&monitoring.trace_keys).context("--trace-keys")?,
        track_sizes: extended.track_sizes,
        detail: monitoring.delimiter.is_some(),
        prefix_delimiter: monitoring.delimiter.unwrap_or(b':'),
        watcher_buffer_bytes: extended.watcher_buffer_bytes.unwrap_or(256 * KIB),
    })
}

fn process(flags: &CommandLine) -> ProcessOptions {
    // An empty `-u`, as from an unset shell variable, must not override an earlier one.
    let user = flags.process.user.iter().map(|user| user.trim()).rfind(|user| !user.is_empty());
    ProcessOptions {
        daemon: flags.process.daemon,
        pid_file: flags.process.pidfile.clone(),
        user: user.map(String::from),
        core_dumps: flags.process.enable_coredumps,
        lock_memory: flags.memory.lock_memory,
        log_file: None,
        verbosity: flags.monitoring.verbose.into(),
    }
}

fn warnings(flags: &CommandLine, extended: Extended) -> Vec<String> {
    let mut warnings = extended.warnings;
    if let Some(port) = udp_port(flags) {
        warnings.push(format!("-U {port}: UDP is not served; clients must use TCP"));
    }
    if has_empty_listen(flags) {
        warnings.push(format!("-l names no address, so it is read as {LOOPBACK}"));
    }
    let ignored = ignored(flags, extended.ignored).join(", ");
    if !ignored.is_empty() {
        warnings.push(format!("these options have no effect in ebbcache: {ignored}"));
    }
    warnings
}

/// The options that were given and have no effect, as the user would name them.
fn ignored(flags: &CommandLine, of_extended: Vec<String>) -> Vec<String> {
    let on_unix_socket = flags.listening.unix_socket.is_some();
    let given = [
        ("-N", flags.compatibility.napi_ids.is_some()),
        (
            "--page-keys (without --http)",
            flags.monitoring.page_keys && flags.monitoring.http.is_none(),
        ),
        ("-l (with -s)", on_unix_socket && !flags.listening.listen.is_empty()),
        ("-Z (with -s)", on_unix_socket && flags.access.enable_ssl),
    ];
    let names = given.into_iter().filter(|&(_, given)| given).map(|(name, _)| name.to_owned());
    names.chain(of_extended).collect()
}
