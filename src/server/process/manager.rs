//! Tells a service manager how the server is doing, in the protocol of sd_notify(3).

use std::env;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

use socket2::{Domain, SockAddr, Socket, Type};

/// Whoever listens at `NOTIFY_SOCKET`, if anyone does.
pub(crate) struct ServiceManager(Option<Socket>);

impl ServiceManager {
    /// Comes before privileges are dropped, since the socket may be open only to root.
    pub(crate) fn connect() -> Self {
        let name = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        Self(name.and_then(|name| {
            connect(&name)
                .inspect_err(|error| log::warn!("cannot reach NOTIFY_SOCKET {name:?}: {error}"))
                .ok()
        }))
    }

    pub(crate) fn report_ready(&self) {
        self.send("READY=1");
    }

    pub(crate) fn report_stopping(&self) {
        self.send("STOPPING=1");
    }

    fn send(&self, state: &str) {
        // Some managers listen only until the server is ready.
        if let Some(Err(error)) = self.0.as_ref().map(|socket| socket.send(state.as_bytes())) {
            log::debug!("the service manager did not hear {state}: {error}");
        }
    }
}

fn connect(name: &OsStr) -> io::Result<Socket> {
    let address = match name.as_bytes() {
        [b'@', abstract_name @ ..] => [b"\0", abstract_name].concat(),
        path => path.into(),
    };
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    socket.connect(&SockAddr::unix(OsStr::from_bytes(&address))?)?;
    Ok(socket)
}
