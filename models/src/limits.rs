//! Sizes that no model exceeds. Training refuses to pass them and the file reader checks them.

/// Columns of one table's model, so that a set of them fits a `u64`.
pub const COLUMNS: usize = 64;
/// Dictionary entries of one column; ranks must fit 16 bits.
pub const VALUES: usize = 16_384;
/// Bytes of text in one dictionary entry.
pub const VALUE_BYTES: usize = 1024;
/// Rows of the value sample.
pub const VALUE_SAMPLE_ROWS: usize = 8192;
/// Bytes of the value sample's values that no dictionary has.
pub const VALUE_SAMPLE_BYTES: usize = 400_000;
pub const CLUSTERS: usize = 512;
/// Units in a network's layer.
pub const HIDDEN: usize = 1024;
/// Rows of a table, so that a row count times [`crate::query::WHOLE`] fits 64 bits.
pub const ROWS: u64 = 1 << 39;
/// Alternatives of one query once its ORs across columns are multiplied out.
pub const ALTERNATIVES: usize = 32;
/// Tables of one query, so that a set of them fits a `u64`.
pub const JOINED_TABLES: usize = 64;
/// Tables of one join model.
pub const CONNECTED_TABLES: usize = 512;
/// Keys of one join model, and also its declared joins.
pub const JOIN_KEYS: usize = 2048;
pub const KEY_BUCKETS: usize = 1024;
pub const FILE_BYTES: usize = 512 << 20;
