pub mod backend_local;
pub mod error_boundary;
pub(in crate::pg) mod ffi;
pub(in crate::pg) mod list;
pub mod memory;
pub mod report;
pub mod text;
pub(in crate::pg) mod toast;
pub(in crate::pg) mod varlena;
