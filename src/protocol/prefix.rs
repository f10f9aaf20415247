//! `flush_prefix`, and the deletes that stand for it with `--wildcard-delete`.

use super::context::Context;
use crate::cache::{Invalidated, Key};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PrefixError {
    NotAllowed,
    BadPrefix,
    /// A wildcard delete asked for a comparison, or for items to be kept.
    Conditional,
    TooManyRules,
}

impl PrefixError {
    pub(super) fn text(self) -> &'static str {
        match self {
            Self::NotAllowed => "CLIENT_ERROR flush_prefix not allowed",
            Self::BadPrefix => "CLIENT_ERROR a prefix must have 1 to 250 bytes",
            Self::Conditional => "CLIENT_ERROR a wildcard delete takes no C, I or x flag",
            Self::TooManyRules => "SERVER_ERROR too many prefixes are waiting to be flushed",
        }
    }
}

impl Context {
    pub(super) fn flush_prefix(&mut self, prefix: &[u8]) -> Result<(), PrefixError> {
        self.counters.prefix_flushes.add(1);
        if !self.service.config.commands.flush_all {
            return Err(PrefixError::NotAllowed);
        }
        let outcome = match &self.warming {
            None => self.service.cache.invalidate(prefix, self.now.time),
            Some(warming) => warming.flush_prefix(prefix, self.now.time),
        };
        match outcome {
            Invalidated::Done => Ok(()),
            Invalidated::BadPrefix => Err(PrefixError::BadPrefix),
            Invalidated::TooManyRules => {
                self.counters.prefix_flushes_refused.add(1);
                Err(PrefixError::TooManyRules)
            }
        }
    }

    /// `None` if a delete of this key is an ordinary one.
    #[inline]
    pub(super) fn delete_by_wildcard(
        &mut self,
        key: Key<'_>,
        is_conditional: bool,
    ) -> Option<Result<(), PrefixError>> {
        let is_on = self.service.config.commands.wildcard_delete;
        let prefix = key.bytes().strip_suffix(b"*").filter(|_| is_on)?;
        Some(if is_conditional { Err(PrefixError::Conditional) } else { self.flush_prefix(prefix) })
    }
}
