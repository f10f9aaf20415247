//! Listeners, workers, connections, TLS and the life of the process.

pub(crate) mod listener;
pub(crate) mod logging;
pub(crate) mod process;
pub(crate) mod tls;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use crate::config::Config;
use process::{Daemon, PidFile};
use tls::Tls;

/// Serves until a signal says to stop.
pub(crate) fn run(config: Config) -> anyhow::Result<()> {
    // Threads do not survive a fork, so it comes before the log's writer.
    let daemon = config.process.daemon.then(Daemon::detach).transpose()?;
    logging::start(config.process.verbosity)?;
    if !config.ignored.is_empty() {
        log::info!("these options have no effect in ebbcache: {}", config.ignored.join(", "));
    }

    // Root may be needed to raise limits and to read the key. Files made later are the user's.
    process::raise_limits(&config);
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    process::drop_privileges(config.process.user.as_deref())?;
    if config.process.lock_memory {
        process::lock_memory();
    }
    process::warn_if_over_cgroup_limit(config.cache.memory_bytes);
    let listeners = listener::bind_all(&config.network)?;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;

    let _pid_file = config.process.pid_file.as_deref().and_then(PidFile::create);
    listener::announce(&listeners, &config);
    if let Some(daemon) = daemon {
        daemon.report_ready(config.process.verbosity > 0)?;
    }

    while signals.forever().next() == Some(SIGHUP) {
        let passwords = config.authentication.as_ref().map(|access| access.passwords.reload());
        let certificates = tls.as_ref().map(Tls::refresh);
        for error in [passwords, certificates].into_iter().flatten().filter_map(Result::err) {
            log::warn!("{error:#}");
        }
    }
    Ok(())
}
