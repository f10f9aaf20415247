//! A token bucket, for work that may come in bursts but must stay small in the long run.

pub(super) struct Allowance {
    /// It is negative after work that cost more than was left.
    left: i64,
    most: i64,
}

impl Allowance {
    pub(super) fn full(most: u64) -> Self {
        Self { left: most as i64, most: most as i64 }
    }

    pub(super) fn earn(&mut self, amount: u64) {
        self.left = self.left.saturating_add_unsigned(amount).min(self.most);
    }

    pub(super) fn spend(&mut self, amount: u64) {
        self.left = self.left.saturating_sub_unsigned(amount);
    }

    pub(super) fn is_spent(&self) -> bool {
        self.left <= 0
    }
}
