//! Reports the server's state to a service manager such as systemd, using the protocol of
//! sd_notify(3).

use std::env;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

/// How far each progress report extends the manager's timeout. It has to cover the final sync of a
/// save.
const EXTENSION: Duration = Duration::from_secs(600);

/// The connection to `NOTIFY_SOCKET`, if that is set and reachable.
pub(crate) struct ServiceManager(Option<Socket>);

impl ServiceManager {
    /// Call before dropping privileges, because the socket may be accessible only to root.
    pub(crate) fn connect() -> Self {
        let name = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        Self(name.and_then(|name| {
            connect(&name)
                .inspect_err(|error| log::warn!("cannot reach NOTIFY_SOCKET {name:?}: {error}"))
                .ok()
        }))
    }

    pub(crate) fn report_ready(&self) {
        self.send("READY=1", 0);
    }

    pub(crate) fn report_stopping(&self) {
        self.send("STOPPING=1", 0);
    }

    /// Tells the manager which process to watch and to signal from now on.
    pub(crate) fn report_main_process(&self, pid: nix::unistd::Pid) {
        self.send(&format!("MAINPID={pid}"), 0);
    }

    /// A copy of the socket, for another process. `None` if there is no manager.
    pub(crate) fn share_socket(&self) -> Option<io::Result<std::os::fd::OwnedFd>> {
        self.0.as_ref().map(|socket| socket.try_clone().map(Into::into))
    }

    /// Asks for more time to start or to stop. Never blocks, even if the manager is not reading.
    pub(crate) fn report_progress(&self) {
        self.send(&format!("EXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros()), libc::MSG_DONTWAIT);
    }

    fn send(&self, state: &str, flags: libc::c_int) {
        // Some managers listen only until the server is ready.
        if let Some(socket) = &self.0
            && let Err(error) = socket.send_with_flags(state.as_bytes(), flags)
        {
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
