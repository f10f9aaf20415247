//! The value that follows a storage request, which may not have arrived yet.

use super::state::Next;
use crate::cache::Value;

/// A shorter value waits in the connection's input, and a longer one is received into pages.
const UPLOAD_BYTES: usize = 16 << 10;

/// A request whose value was not there at first is run a second time, with what became of it.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    /// Whatever input there is after the request.
    Following(&'a [u8]),
    Received {
        value: Value<'a>,
        trailer: &'a [u8],
    },
    /// There was no memory to receive it into.
    Refused,
}

pub(super) enum Arrival<'a> {
    Whole(Value<'a>),
    /// It does not end as it should.
    Malformed,
    Refused,
    /// The request must return this, having done nothing.
    Later(Next),
}

impl<'a> Body<'a> {
    /// The value, which is to be followed by `ending`.
    #[inline]
    pub(super) fn take(self, bytes: usize, ending: &[u8]) -> Arrival<'a> {
        let (value, trailer) = match self {
            Self::Following(input) if input.len() >= bytes + ending.len() => {
                (input[..bytes].into(), &input[bytes..bytes + ending.len()])
            }
            Self::Following(_) if bytes < UPLOAD_BYTES => return Arrival::Later(Next::Incomplete),
            Self::Following(_) => {
                return Arrival::Later(Next::Upload {
                    value_bytes: bytes,
                    trailer_bytes: ending.len(),
                });
            }
            Self::Received { value, trailer } => (value, trailer),
            Self::Refused => return Arrival::Refused,
        };
        if trailer == ending { Arrival::Whole(value) } else { Arrival::Malformed }
    }
}
