//! The dictionaries of another process, whose items are loaded from a file or taken over.

use std::sync::Arc;

use super::shared::{Encoding, SharedDictionary};

/// Those that this cache has installed, by the other process's numbers. Number 0 stands for none.
#[derive(Default)]
pub struct InheritedDictionaries(Vec<Option<Arc<SharedDictionary>>>);

impl InheritedDictionaries {
    /// `installed` is `None` if the dictionary was not valid, or had no room.
    pub fn set(&mut self, number: u8, installed: Option<Arc<SharedDictionary>>) {
        let index = usize::from(number);
        self.0.resize(self.0.len().max(index + 1), None);
        self.0[index] = installed.filter(|_| number != 0);
    }

    /// Whether values with this number cannot be decompressed here.
    #[inline]
    pub fn lacks(&self, number: u8) -> bool {
        number != 0 && self.get(number).is_none()
    }

    #[inline]
    pub fn encoding(&self, number: u8, value_bytes: u32) -> Encoding<'_> {
        Encoding { dictionary: self.get(number), value_bytes: value_bytes as usize }
    }

    fn get(&self, number: u8) -> Option<&Arc<SharedDictionary>> {
        self.0.get(usize::from(number))?.as_ref()
    }
}
