//! Reaching a server through libpq, and reading it on one snapshot.

mod encoding;
mod give_way;
mod libpq;
mod session;
mod share;
mod target;

pub use self::session::Session;
pub use self::target::Target;
