//! The address of a listener or a client.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// One end of a connection. Both ends of a unix connection go by the socket's path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "SavedAddress", into = "SavedAddress")]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

/// The form in which an address passes to another process. A path need not be UTF-8.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedAddress {
    Tcp(SocketAddr),
    Unix(OsString),
}

impl From<Address> for SavedAddress {
    fn from(address: Address) -> Self {
        match address {
            Address::Tcp(address) => Self::Tcp(address),
            Address::Unix(path) => Self::Unix(path.as_os_str().into()),
        }
    }
}

impl From<SavedAddress> for Address {
    fn from(address: SavedAddress) -> Self {
        match address {
            SavedAddress::Tcp(address) => Self::Tcp(address),
            SavedAddress::Unix(path) => Self::Unix(Path::new(&path).into()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}
