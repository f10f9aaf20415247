//! The memory limit, the one pool of pages, large values, and the budget for transfers.
//!
//! May import `time`.

mod limit;
mod pages;
mod pool;
mod transfers;
mod value;
mod value_table;

pub use limit::{Account, Claim};
pub use pages::{DescriptorPool, Pages};
pub use pool::{PAGE_COST_BYTES, Pool};
pub use transfers::{Admission, TransferBudget, Waiter};
pub use value::{OwnedValue, Value, ValueBuilder};
pub use value_table::ValueTable;
