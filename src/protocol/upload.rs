//! A large value that is being received. It is charged to the transfer budget as it arrives.

use arrayvec::ArrayVec;

use super::admission::UploadAllowance;
use super::context::Context;
use crate::cache::{OwnedValue, Time, ValueBuilder, Wait};

pub(super) struct Upload {
    /// The request's line or header.
    pub(super) request: Box<[u8]>,
    pub(super) value: ValueBuilder,
    pub(super) trailer: ArrayVec<u8, 2>,
    trailer_bytes: usize,
    pub(super) allowance: UploadAllowance,
}

/// An upload whose bytes have all arrived.
pub(super) struct FinishedUpload {
    pub(super) request: Box<[u8]>,
    /// `None` if the system refused memory for the value.
    pub(super) value: Option<OwnedValue>,
    pub(super) trailer: ArrayVec<u8, 2>,
    pub(super) arrived_at: Time,
    _allowance: UploadAllowance,
}

impl FinishedUpload {
    pub(super) fn make_room_in_cache(&self, context: &Context) -> Result<(), Wait> {
        let bytes = self.value.as_ref().map_or(0, |value| value.as_value().bytes());
        context.service.cache.make_room_for_value(bytes, self.arrived_at, context.now.time)
    }
}

impl Upload {
    pub(super) fn new(
        context: &Context,
        request: &[u8],
        value_bytes: usize,
        trailer_bytes: usize,
    ) -> Box<Self> {
        let value = context.cache.start_value(value_bytes);
        let allowance =
            UploadAllowance::new(&context.service.admission, value.cost_bytes_after(value_bytes));
        let (request, trailer) = (request.into(), ArrayVec::new());
        Box::new(Self { request, value, trailer, trailer_bytes, allowance })
    }

    pub(super) fn finish(self, arrived_at: Time) -> FinishedUpload {
        let Self { request, value, trailer, allowance, .. } = self;
        FinishedUpload {
            request,
            value: value.finish(),
            trailer,
            arrived_at,
            _allowance: allowance,
        }
    }

    pub(super) fn awaited_bytes(&self) -> usize {
        self.value.missing_bytes() + self.trailer_bytes - self.trailer.len()
    }

    pub(super) fn unclaimed_bytes(&self) -> usize {
        size_of::<Self>() + self.request.len()
    }

    /// Claims transfer budget for `bytes` more of the value. Returns false if the upload must wait.
    pub(super) fn make_room(&mut self, bytes: usize, now: Time) -> bool {
        self.allowance.grow_to(self.value.cost_bytes_after(bytes), now)
    }

    /// Consumes the upload's part of `input`, unless the upload is queued for the budget. Then
    /// returns to the budget whatever was granted for bytes that have not arrived.
    pub(super) fn take_in(&mut self, input: &mut &[u8], now: Time) {
        if self.make_room(input.len(), now) {
            *input = &input[self.value.fill(input)..];
            let ending;
            (ending, *input) = input.split_at(input.len().min(self.awaited_bytes()));
            self.trailer.extend(ending.iter().copied());
        }
        self.value.drop_vacancies();
        self.allowance.shrink_to(self.value.cost_bytes_after(0));
    }
}
