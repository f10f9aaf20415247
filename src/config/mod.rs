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
pub(crate) mod kept_files;
mod launch;
mod listen;
mod lru;
mod memory;
mod passwords;
pub(crate) mod pem;
mod remote;
mod settings;
mod system_memory;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;
mod warm;

pub(crate) use invocation::Invocation;
pub use passwords::AuthScheme;
#[cfg(feature = "internals")]
pub use passwords::Passwords;
pub(crate) use passwords::first_login;
pub use settings::*;
