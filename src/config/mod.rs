//! Turns flags, environment variables and files into one validated [`Config`].
//!
//! It imports no other folder. Inside, imports point one way: `invocation`, `file`, `validate`, the
//! parsers, `settings`.

mod extended;
mod file;
mod flags;
mod flash;
mod generate;
mod invocation;
mod launch;
mod listen;
mod lru;
mod memory;
mod passwords;
pub(crate) mod pem;
#[allow(dead_code)]
mod remote;
mod settings;
mod system_memory;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;
#[allow(dead_code)]
mod warm;

pub(crate) use invocation::Invocation;
pub use passwords::AuthScheme;
#[cfg(feature = "internals")]
pub use passwords::Passwords;
pub(crate) use passwords::first_login;
pub(crate) use remote::{RemoteAccess, ServerName};
pub use settings::*;
