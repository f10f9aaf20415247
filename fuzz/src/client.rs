//! Plays the part of a connection: feeds a session, and takes its replies away.

use std::time::Duration;

use ebbcache::internals::{Output, Pause, Protocol, Session, Wait};

use crate::rig::Rig;

const MOST_TURNS: usize = 1_000_000;
/// Replies beyond this are dropped, since a short input can ask for gigabytes.
pub const MOST_REPLY_BYTES: usize = 4 << 20;

pub struct Client {
    session: Session,
    input: Vec<u8>,
    output: Output,
    pub is_closed: bool,
    /// How much the socket takes at a time.
    write_bytes: usize,
}

impl Client {
    pub fn new(protocol: Protocol, needs_login: bool) -> Self {
        let (session, mut output) = (Session::new(protocol, needs_login), Output::default());
        output.set_limit(64 << 10);
        Self { session, input: Vec::new(), output, is_closed: false, write_bytes: usize::MAX }
    }

    /// One whose session has to pause after every reply, and whose writes are cut short.
    pub fn slow(mut self) -> Self {
        self.output.set_limit(1);
        Self { write_bytes: 5001, ..self }
    }

    /// Returns the replies to all that has become whole.
    pub fn send(&mut self, rig: &mut Rig, bytes: &[u8]) -> Vec<u8> {
        let mut replies = Vec::new();
        if self.is_closed {
            return replies;
        }
        self.input.extend_from_slice(bytes);
        for _ in 0..MOST_TURNS {
            let (used, pause) = self.session.serve(&mut rig.context, &self.input, &mut self.output);
            self.input.drain(..used);
            self.receive(&mut replies);
            match pause {
                Pause::Wait(Wait::Turn) => {}
                Pause::Wait(Wait::Flash) => rig.read_from_flash(),
                Pause::Wait(Wait::Fetch) => unreachable!("the rig has no sources"),
                Pause::Wait(Wait::Budget) => rig.advance(Duration::from_secs(1)),
                Pause::Input | Pause::Watching | Pause::Close => {
                    self.is_closed = matches!(pause, Pause::Close);
                    return replies;
                }
            }
        }
        panic!("the session never stops asking for a turn");
    }

    fn receive(&mut self, replies: &mut Vec<u8>) {
        while !self.output.is_empty() {
            let slice = self.output.slices().next().expect("an output that is not empty has bytes");
            let written = &slice[..slice.len().min(self.write_bytes)];
            replies
                .extend_from_slice(&written[..written.len().min(MOST_REPLY_BYTES - replies.len())]);
            self.output.advance(written.len());
        }
    }
}
