//! A TCP relay to a server, which a test can slow down, cut off or fill with garbage.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Default)]
pub enum Weather {
    #[default]
    Clear,
    /// Each piece of a reply waits this long.
    Slow(Duration),
    /// Requests reach the server, and its replies are held back.
    HoldingReplies,
    /// Connections are cut, and new ones are closed at once.
    Down,
    /// These bytes are sent in place of each piece of a reply that has a value.
    Garbling(Vec<u8>),
}

#[derive(Default)]
struct State {
    weather: Weather,
    sockets: Vec<TcpStream>,
    requests: Vec<u8>,
    is_dropped: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_changed: Condvar,
}

pub struct Relay {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

/// Bounds the memory of a long run.
const MOST_RECORDED_BYTES: usize = 1 << 20;

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let shared = Arc::clone(&relay.shared);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut state = shared.state.lock();
                if state.is_dropped {
                    return;
                }
                if !matches!(state.weather, Weather::Down)
                    && let Ok(upstream) = TcpStream::connect(server)
                {
                    for (from, to, is_reply) in
                        [(&client, &upstream, false), (&upstream, &client, true)]
                    {
                        to.set_nodelay(true).unwrap();
                        let [from, to] = [from, to].map(|socket| socket.try_clone().unwrap());
                        let shared = Arc::clone(&shared);
                        thread::spawn(move || pump(from, to, is_reply, &shared));
                    }
                    state.sockets.extend([client, upstream]);
                }
            }
        });
        relay
    }

    pub fn set(&self, weather: Weather) {
        let mut state = self.shared.state.lock();
        if matches!(weather, Weather::Down) {
            state.sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        }
        state.weather = weather;
        self.shared.has_changed.notify_all();
    }

    /// The start of all that has been sent to the server.
    pub fn requests(&self) -> String {
        String::from_utf8_lossy(&self.shared.state.lock().requests).into()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set(Weather::Down);
        self.shared.state.lock().is_dropped = true;
        // Wakes the accepting thread, which then ends.
        _ = TcpStream::connect(self.address);
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, is_reply: bool, shared: &Shared) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(bytes @ 1..) = from.read(&mut buffer) {
        let (mut piece, mut state) = (buffer[..bytes].to_vec(), shared.state.lock());
        if is_reply {
            shared
                .has_changed
                .wait_while(&mut state, |state| matches!(state.weather, Weather::HoldingReplies));
        } else if state.requests.len() < MOST_RECORDED_BYTES {
            state.requests.extend(&piece);
        }
        let weather = state.weather.clone();
        drop(state);
        match weather {
            Weather::Slow(delay) if is_reply => thread::sleep(delay),
            Weather::Garbling(garbage)
                if is_reply && piece.windows(3).any(|start| start == b"VA ") =>
            {
                piece = garbage
            }
            _ => {}
        }
        if to.write_all(&piece).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
