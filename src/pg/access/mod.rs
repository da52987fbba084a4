pub mod heap;
pub mod partition;
pub mod relation;
pub mod store_table;
pub mod type_locks;
pub mod yield_to_ddl;

pub use self::heap::{Field, Heap, HeapColumn, HeapRow, OwnTransaction, TransactionsSince};
pub use self::partition::{BoundSpec, KeyPart, KeySource, PartitionBound, RangeDatum};
pub use self::relation::{OpenRelation, RelationSize};
pub use self::store_table::{FoundRow, RowKey, RowVersion, Snapshot, StoreTable, ValueId};
