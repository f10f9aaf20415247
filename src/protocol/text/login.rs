//! With `-Y`, all that a client may do until it has logged in: `set ANY 0 0 N`, then `USER
//! PASSWORD`.

use crate::protocol::context::Context;
use crate::protocol::errors::BAD_FORMAT;
use crate::protocol::output::Output;
use crate::protocol::state::{Next, SessionState};
use crate::protocol::words::{self, Words, value_length};

/// These two limits bound the memory that a client can hold before it has logged in.
const MAX_LINE_BYTES: usize = 2048;
const MAX_TOKEN_BYTES: usize = 16_384;

pub(in crate::protocol) fn log_in(
    context: &Context,
    is_admitted: &mut bool,
    input: &[u8],
    output: &mut Output,
) -> (usize, Next) {
    let Some((line, line_bytes)) = words::first_line(&input[..input.len().min(MAX_LINE_BYTES)])
    else {
        return (
            0,
            if input.len() < MAX_LINE_BYTES {
                Next::Incomplete
            } else {
                Next::Become(SessionState::Closed)
            },
        );
    };
    let mut words = Words(line);
    let (reply, token_bytes) = match (words.next(), words.nth(3).and_then(value_length)) {
        (Some(b"set"), None) => (BAD_FORMAT, 0),
        (Some(b"set"), Some(bytes)) if bytes > MAX_TOKEN_BYTES => {
            ("CLIENT_ERROR auth token too long", bytes + 2)
        }
        (Some(b"set"), Some(bytes)) => {
            let Some(token) = input[line_bytes..].get(..bytes + 2) else {
                return (0, Next::Incomplete);
            };
            let outcome = check(context, token);
            *is_admitted = outcome.is_ok();
            (outcome.err().unwrap_or("STORED"), bytes + 2)
        }
        _ => ("CLIENT_ERROR unauthenticated", 0),
    };
    output.line(reply);
    (line_bytes, Next::Skip(token_bytes))
}

fn check(context: &Context, token: &[u8]) -> Result<(), &'static str> {
    let token = token.strip_suffix(b"\r\n").ok_or("CLIENT_ERROR bad command line termination")?;
    let space =
        memchr::memchr(b' ', token).ok_or("CLIENT_ERROR bad authentication token format")?;
    let is_accepted = context.accepts_login(&token[..space], &token[space + 1..]);
    is_accepted.then_some(()).ok_or("CLIENT_ERROR authentication failure")
}
