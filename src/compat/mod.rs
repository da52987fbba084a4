//! What exists only to keep released behaviour: [`markers`], which load the library where it is not preloaded, and the
//! signatures, commands and stored formats of old releases.

pub mod advice_0_2;
pub mod markers;
pub mod old_functions;
pub mod rebind_0_2;
pub mod stat_file_0_2;
pub mod summary_0_2;
