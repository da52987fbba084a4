//! Connects to a server through libpq, and reads it on one snapshot.

mod ddl_poller;
mod encoding;
mod libpq;
mod parallel;
mod session;
mod target;

pub use self::session::Session;
pub use self::target::Target;
