//! Watching statements as they run, where the library is preloaded.
//!
//! Start at [`hooks`]. Each statement shape has a [`record`] among the [`shapes`] in shared memory,
//! which are [`saved`] over a restart. From its runs the [`guard`] decides whose estimates it gets, and
//! [`factors`] are learned for sizes that no model sees. Its [`outline`] says what could be trained.

pub mod factors;
pub mod guard;
pub mod hooks;
mod note;
pub mod outline;
pub mod outlining;
pub mod reasons;
mod recent;
pub mod record;
mod running;
mod saved;
pub mod shapes;
pub mod trainings;
