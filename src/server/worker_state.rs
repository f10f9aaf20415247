//! The buffers and context that a worker shares among its connections, for their turns.

use std::sync::Arc;

use super::budget::{Pressure, TURN_BYTES};
use super::control::Control;
use super::transport::TLS_RECORD_BYTES;
use crate::protocol::{Context, Output};

/// Further connections read into the same buffer until it holds this much.
const SHARED_INPUT_BYTES: usize = 32 << 10;
/// A group's replies are held back, to be sent one after another, until there is this much.
const SHARED_OUTPUT_BYTES: usize = TURN_BYTES / 4 * 3;

pub(super) struct WorkerState {
    pub(super) context: Context,
    pub(super) control: Arc<Control>,
    pub(super) input: Box<[u8]>,
    pub(super) input_bytes: usize,
    /// Input on its way from a socket to TLS.
    pub(super) encrypted: Vec<u8>,
    /// The replies of the turns that have been served and not finished, in order.
    pub(super) output: Output,
    /// The buffers that the last turn left with its connection overdrew the transfer budget.
    pub(super) has_overdrawn: bool,
}

impl WorkerState {
    pub(super) fn new(context: Context, control: Arc<Control>) -> Self {
        let input = vec![0; SHARED_INPUT_BYTES + TURN_BYTES + TLS_RECORD_BYTES].into();
        Self {
            context,
            control,
            input,
            input_bytes: 0,
            encrypted: Vec::new(),
            output: Output::default(),
            has_overdrawn: false,
        }
    }

    /// Whether another turn may begin before those begun have finished.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.input_bytes <= SHARED_INPUT_BYTES
    }

    /// Whether the replies held so far must be sent before another connection is served. Unsent
    /// replies are charged to the budget only then, so none is held back while memory is short.
    #[inline]
    pub(super) fn must_send(&self) -> bool {
        self.output.as_one_slice().is_none_or(|bytes| bytes.len() >= SHARED_OUTPUT_BYTES)
            || self.pressure() != Pressure::Easy
    }

    /// Empties the input buffer. Call it only once every turn that began has finished.
    #[inline]
    pub(super) fn clear(&mut self) {
        self.input_bytes = 0;
    }

    #[inline]
    pub(super) fn pressure(&self) -> Pressure {
        Pressure::on(&self.context.service.cache)
    }
}
