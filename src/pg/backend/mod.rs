//! The backend process and what it shares with others. Start with [`session`] and [`transaction`] for its state, and
//! with [`fallible`] for how a planner hook survives an error.

pub mod activity;
pub mod background;
pub mod fallible;
pub mod guc;
pub mod invalidation;
pub mod locks;
pub mod pgstat;
pub mod privileges;
pub mod role_settings;
pub mod session;
pub mod shared_memory;
pub mod subtransaction;
pub mod transaction;

pub use self::background::{Status, Worker};
pub use self::invalidation::{Dependency, Invalidation};
pub use self::locks::LockStatus;
pub use self::pgstat::{TableStats, WriteCounts};
pub use self::shared_memory::{SharedArray, SharedItem};
