//! What one key must hold, and which tokens it has had.

use fastrand::Rng;

use crate::cache::{Deadline, Found, Time};

/// The cache issues no token this high, so one that is was chosen by a client.
const FIRST_CHOSEN_CAS: u64 = 1 << 63;

pub(super) fn maybe_choose_cas(random: &mut Rng) -> Option<u64> {
    (random.u8(..16) == 0).then(|| random.u64(FIRST_CHOSEN_CAS..))
}

#[derive(Clone, PartialEq)]
pub(super) struct ExpectedItem {
    pub(super) value: Vec<u8>,
    pub(super) flags: u32,
    pub(super) deadline: Deadline,
    pub(super) cas: u64,
}

impl ExpectedItem {
    pub(super) fn of(found: Found<'_>, now: Time) -> Self {
        let mut value = Vec::with_capacity(found.value_bytes());
        found
            .pages()
            .into_iter()
            .flat_map(|pages| pages.slices(0))
            .for_each(|page| value.extend_from_slice(page));
        found.copy_tail(&mut value);
        Self { value, flags: found.flags(), deadline: found.facts(now).deadline, cas: found.cas() }
    }

    pub(super) fn chosen_cas(&self) -> Option<u64> {
        Some(self.cas).filter(|&cas| cas >= FIRST_CHOSEN_CAS)
    }
}

#[derive(Clone, Default)]
pub(super) struct History {
    pub(super) entry: Option<ExpectedItem>,
    /// Each write of the key gets a greater token, across restarts too.
    highest_issued_cas: u64,
    latest_cas: u64,
    outdated_cas: u64,
}

impl History {
    /// Checks and records the CAS token of the write that the entry has just been updated for.
    #[track_caller]
    pub(super) fn note_cas(&mut self, cas: u64, chosen: Option<u64>) {
        match chosen {
            Some(chosen) => assert_eq!(cas, chosen, "a client's token was not kept"),
            None => {
                let later = self.highest_issued_cas + 1..FIRST_CHOSEN_CAS;
                assert!(later.contains(&cas), "a token was issued out of order");
                self.highest_issued_cas = cas;
            }
        }
        self.entry.as_mut().expect("a write has an entry").cas = cas;
        self.outdated_cas = std::mem::replace(&mut self.latest_cas, cas);
    }

    /// A CAS token to compare with. It is usually `None`, and otherwise the latest or the one
    /// before.
    pub(super) fn maybe_compare(&self, random: &mut Rng) -> Option<u64> {
        [self.latest_cas, self.outdated_cas].get(random.usize(..8)).copied()
    }
}
