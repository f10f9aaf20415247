//! The value that follows a storage request, which may not have arrived yet.

use super::state::Next;
use crate::cache::Value;

/// A shorter value waits in the connection's input, and a longer one is received into pages.
const UPLOAD_BYTES: usize = 16 << 10;

/// Where a storage command finds its value. A command with a large value is run twice: first on
/// its line, which starts the upload, and again with the upload's result.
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
    /// The value is not followed by the line ending that it needs.
    Malformed,
    Refused,
    /// The value has not all arrived. The command must do nothing, and return this.
    Pending(Next),
}

impl<'a> Body<'a> {
    /// The value, which is to be followed by `ending`.
    #[inline]
    pub(super) fn take(self, bytes: usize, ending: &[u8]) -> Arrival<'a> {
        let (value, trailer) = match self {
            Self::Following(input) if input.len() >= bytes + ending.len() => {
                (input[..bytes].into(), &input[bytes..bytes + ending.len()])
            }
            Self::Following(_) if bytes < UPLOAD_BYTES => {
                return Arrival::Pending(Next::Incomplete);
            }
            Self::Following(_) => {
                return Arrival::Pending(Next::Upload {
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
