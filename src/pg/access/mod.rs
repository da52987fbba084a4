//! Opening and reading relations without SQL: their size, partition bounds and pages, our own tables, and the locks
//! that all this needs. Start at [`OpenRelation`].

mod found_row;
pub mod heap;
pub mod partition;
pub mod relation;
pub mod store_table;
pub mod type_locks;
pub mod yield_to_ddl;

pub use self::found_row::{FoundRow, RowVersion, ValueId};
pub use self::heap::{Field, Heap, HeapColumn, HeapRow, OwnTransaction, TransactionsSince};
pub use self::partition::{BoundSpec, KeyPart, KeySource, PartitionBound, RangeDatum};
pub use self::relation::{OpenRelation, RelationSize};
pub use self::store_table::{RowKey, Snapshot, StoreTable};
