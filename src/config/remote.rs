//! Reads and writes the name of another server.

use std::fmt;
use std::str::FromStr;

use anyhow::ensure;

use super::listen;
use super::settings::{ListenAddress, ServerName};

const DEFAULT_PORT: u16 = 11211;

impl ServerName {
    pub(crate) fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }
}

impl FromStr for ServerName {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const EXPECTED: &str = "expected HOST:PORT, tls:HOST:PORT or the path of a unix socket";
        let text = text.trim();
        // A host may be called `tls` or `unix`, and is then followed by nothing but its port.
        let after = |scheme| {
            let rest = text.strip_prefix(scheme).filter(|rest| rest.parse::<u16>().is_err())?;
            Some(rest.strip_prefix("//").unwrap_or(rest))
        };
        if let Some(path) = after("unix:").or(text.starts_with(['/', '.']).then_some(text)) {
            ensure!(!path.is_empty(), EXPECTED);
            return Ok(Self::Unix(path.into()));
        }
        let (address, is_tls) = after("tls:").map_or((text, false), |rest| (rest, true));
        let is_in_host = |letter: char| letter.is_alphanumeric() || "-._:%".contains(letter);
        match listen::place(address, DEFAULT_PORT) {
            Ok(ListenAddress::Tcp { host, port: port @ 1.. }) if host.chars().all(is_in_host) => {
                Ok(Self::Tcp { host, port, is_tls })
            }
            _ => anyhow::bail!(EXPECTED),
        }
    }
}

impl fmt::Display for ServerName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_tls() { "tls:" } else { "" };
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => {
                write!(formatter, "{scheme}[{host}]:{port}")
            }
            Self::Tcp { host, port, .. } => write!(formatter, "{scheme}{host}:{port}"),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_name_reads_back_in_full() {
        for (given, full) in [
            (" cache-1 ", "cache-1:11211"),
            ("10.0.0.1:1", "10.0.0.1:1"),
            ("::1", "[::1]:11211"),
            ("tls:[::1]:5", "tls:[::1]:5"),
            ("tls://old.example", "tls:old.example:11211"),
            ("tls:11212", "tls:11212"),
            ("unix:run/socket", "run/socket"),
            ("/run/socket", "/run/socket"),
        ] {
            assert_eq!(given.parse::<ServerName>().unwrap().to_string(), full);
        }
        assert!(!"tls:11212".parse::<ServerName>().unwrap().is_tls());
    }

    #[test]
    fn a_name_that_no_server_can_have_is_refused() {
        for name in ["", ":11211", "host:0", "host:70000", "a b:1", "*", "unix:", "http://host:1"] {
            assert!(name.parse::<ServerName>().is_err(), "{name:?}");
        }
    }
}
