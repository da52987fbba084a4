//! Sizes that no model exceeds. Training refuses to pass them and the file reader checks them.

/// Columns of one table's model, so that a set of them fits one word.
pub const COLUMNS: usize = 64;
/// Dictionary entries of one column; ranks must fit 16 bits.
pub const VALUES: usize = 16_384;
/// The text of one dictionary entry.
pub const VALUE_BYTES: usize = 1024;
/// Rows that a model has with their very values, and what those of the values take that no dictionary has.
pub const SPECIMENS: usize = 8192;
pub const SPECIMEN_BYTES: usize = 400_000;
pub const CLUSTERS: usize = 512;
/// Units in a network's layer.
pub const HIDDEN: usize = 1024;
/// Keeps a row count times a [`crate::query::WHOLE`] share within 64 bits.
pub const ROWS: u64 = 1 << 39;
/// Alternatives of one query once its ORs across columns are multiplied out.
pub const ALTERNATIVES: usize = 32;
/// Tables of one query, so that a set of them fits one word.
pub const JOINED_TABLES: usize = 64;
/// Tables of one join model, and its keys and joins.
pub const CONNECTED_TABLES: usize = 512;
pub const JOIN_KEYS: usize = 2048;
pub const KEY_BUCKETS: usize = 1024;
pub const FILE_BYTES: usize = 512 << 20;
