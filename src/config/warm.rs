//! The flags of `--warm-from`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use jiff::Timestamp;

use super::settings::{RemoteAccess, ServerName, WarmOptions};
use super::values::{file, number};

#[derive(Debug, Args)]
pub(super) struct WarmFlags {
    /// Fetch missing items from this server, and delete there what changes here; repeat it or use
    /// commas. Also tls:HOST:PORT, or the path of a unix socket
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = server_name)]
    warm_from: Vec<ServerName>,

    /// Answer with a miss when a source takes longer than this
    #[arg(long, value_name = "MILLISECONDS", default_value = "100")]
    #[arg(value_parser = number(1..=60_000_u64))]
    warm_timeout: u64,

    /// Let go of the sources at this time, as in 2027-01-31T18:00:00Z, and ignore them at any later
    /// start
    #[arg(long, value_name = "TIME", value_parser = unix_time)]
    warm_until: Option<Duration>,

    /// Log in to the sources with the first user:password line of this file
    #[arg(long, value_name = "FILE", value_parser = file())]
    warm_login: Option<PathBuf>,

    /// The authorities that sign the certificates of tls: sources [default: the system's]
    #[arg(long, value_name = "FILE", value_parser = file())]
    warm_ca: Option<PathBuf>,

    /// A certificate chain to show to tls: sources
    #[arg(long, value_name = "FILE", value_parser = file())]
    warm_cert: Option<PathBuf>,

    /// Its private key, if that is not in the same file
    #[arg(long, value_name = "FILE", value_parser = file())]
    warm_key: Option<PathBuf>,
}

impl WarmFlags {
    /// `None` without `--warm-from`.
    pub(super) fn options(&self) -> anyhow::Result<Option<WarmOptions>> {
        if self.warm_from.is_empty() {
            return Ok(None);
        }
        ensure!(
            self.warm_key.is_none() || self.warm_cert.is_some(),
            "--warm-key needs --warm-cert"
        );
        // Otherwise the login and the values would go in the clear, unnoticed.
        ensure!(
            self.warm_from.iter().any(ServerName::is_tls)
                || (self.warm_ca.is_none() && self.warm_cert.is_none()),
            "--warm-ca and --warm-cert are for TLS; name the source as tls:HOST:PORT"
        );
        Ok(Some(WarmOptions {
            sources: self.warm_from.clone(),
            timeout: Duration::from_millis(self.warm_timeout),
            until: self.warm_until,
            access: RemoteAccess {
                login_file: self.warm_login.clone(),
                ca_file: self.warm_ca.clone(),
                chain_file: self.warm_cert.clone(),
                key_file: self.warm_key.clone(),
            },
        }))
    }
}

fn server_name(text: &str) -> Result<ServerName, String> {
    text.parse().map_err(|error: anyhow::Error| error.to_string())
}

/// A time with its offset, the start of a day in UTC, or a Unix time.
fn unix_time(text: &str) -> Result<Duration, String> {
    /// In 2001. A smaller number is a mistake, such as a number of seconds from now.
    const LEAST_UNIX_TIME: u64 = 1_000_000_000;
    let text = text.trim();
    let of_calendar = |text: &str| text.parse::<Timestamp>().ok()?.as_second().try_into().ok();
    let seconds = text.parse().ok().or_else(|| of_calendar(text));
    let seconds = seconds.or_else(|| of_calendar(&format!("{text}T00:00:00Z")));
    let seconds = seconds.filter(|&time| time >= LEAST_UNIX_TIME);
    seconds.map(Duration::from_secs).ok_or_else(|| {
        "expected a time such as 2027-01-31T18:00:00Z, a date such as 2027-01-31, or a Unix time"
            .into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_end_time_is_absolute_and_has_a_known_offset() {
        for text in ["1801353600", "2027-01-31", "2027-01-31T00:00:00Z", "2027-01-31 01:00+01:00"] {
            assert_eq!(unix_time(text), Ok(Duration::from_secs(1_801_353_600)), "{text}");
        }
        for text in ["3600", "1h", "2027-01-31T18:00:00", "2027-02-31", ""] {
            assert!(unix_time(text).is_err(), "{text}");
        }
    }
}
