//! A partition's bounds, read from the catalogs as data.
//!
//! PostgreSQL's `RelationGetPartitionQual` locks the parent and runs the functions of its key. This does neither, and
//! so may fail if a sibling or an ancestor is being changed.

use std::ffi::CString;

use pgrx::pg_sys;
use pgrx::pg_sys::PartitionRangeDatumKind as Kind;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{Datum, Oid, PartitionBoundSpec};

use crate::pg::base::list::{items, oids};
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::{ffi, memory};
use crate::pg::catalog;
use crate::pg::catalog::function::support_function;
use crate::pg::catalog::{OwnedValues, Value, syscache};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

// The attnums of pg_partitioned_table, which pgrx lacks.
const PARTATTRS: u32 = 5;
const PARTCLASS: u32 = 6;
const PARTCOLLATION: u32 = 7;
const PARTEXPRS: u32 = 8;
// These are PostgreSQL's. They cannot change, since the partition of every stored row depends on them.
const HASH_PARTITION_SEED: u64 = 0x7A5B_2236_7996_DCFD;
const HASH_COMBINE64_ADDEND: u64 = 0x49A0_F4DD_15E5_A8E3;
const HASHEXTENDED_PROC: i16 = 2;

/// A partition's bound within one parent.
pub struct PartitionBound {
    pub parent: Oid,
    pub key: Vec<KeyPart>,
    pub spec: BoundSpec,
}

/// A column or an expression of a partition key, in the attnums of the partition that was passed to [`bounds`].
pub struct KeyPart {
    pub source: KeySource,
    /// The columns that `source` reads.
    pub attnums: Vec<i16>,
    pub opfamily: Oid,
    input_type: Oid,
    pub collation: Oid,
}

pub enum KeySource {
    Column(i16),
    /// A serialised tree over range table entry 1.
    Expression(CString),
}

/// The keys that a partition accepts, as its `FOR VALUES` clause gives them.
pub enum BoundSpec {
    Listed {
        values: Option<OwnedValues>,
        has_null: bool,
    },
    /// The keys from `lower`, inclusive, to `upper`, exclusive, compared as rows.
    Range {
        lower: Vec<RangeDatum>,
        upper: Vec<RangeDatum>,
    },
    Hash {
        modulus: u64,
        remainder: u64,
    },
    /// The keys that no sibling accepts.
    Default {
        siblings: Vec<BoundSpec>,
    },
}

/// One column of a range bound.
pub enum RangeDatum {
    MinValue,
    /// A list of exactly one value.
    Value(OwnedValues),
    MaxValue,
}

/// Returns the bounds of a partition and of its ancestors, upwards. Returns `None` if one cannot be read.
pub fn bounds(partition: Oid) -> Option<Vec<PartitionBound>> {
    let (mut bounds, mut child) = (Vec::new(), partition);
    while let Some(parent) = catalog::partition_parent(child) {
        let key = memory::with_current(|memory| key(parent, partition, memory))?;
        let spec = memory::with_current(|memory| bound_spec(parent, child, memory))?;
        bounds.push(PartitionBound { parent, key, spec });
        child = parent;
    }
    Some(bounds)
}

/// Reads the partition key of `parent`, translated by column names to the attnums of its descendant `partition`.
fn key(parent: Oid, partition: Oid, memory: MemoryContext) -> Option<Vec<KeyPart>> {
    let translate = |attnum| {
        let name = catalog::attribute(parent, attnum)?.name;
        Some(catalog::attribute_named(partition, &name)?.attnum)
    };
    let row = syscache::pg_partitioned_table(parent)?;
    // SAFETY: the catalog's columns have these types, and the three vectors have one length. The row stays pinned.
    let (attnums, opclasses, collations, mut expressions) = unsafe {
        let attnums: &pg_sys::int2vector = &*row.attribute(PARTATTRS)?.cast_mut_ptr();
        let attnums = attnums.values.as_slice(attnums.dim1 as usize);
        let oids = |attnum| {
            let vector = row.attribute(attnum)?.cast_mut_ptr::<pg_sys::oidvector>();
            Some((*vector).values.as_slice(attnums.len()))
        };
        let trees = row.attribute(PARTEXPRS).map(|text| read_tree(text, memory));
        let trees = Expr::list(trees.map_or(std::ptr::null(), |list| list));
        (attnums, oids(PARTCLASS)?, oids(PARTCOLLATION)?, trees)
    };
    let part = |index: usize| {
        let (source, attnums) = if attnums[index] == 0 {
            let tree = tree::renumber_vars(expressions.next()?, 1, translate)?;
            (KeySource::Expression(tree.serialise()), tree.attnums_of(1))
        } else {
            let attnum = translate(attnums[index])?;
            (KeySource::Column(attnum), vec![attnum])
        };
        let opclass = syscache::pg_opclass(opclasses[index])?;
        Some(KeyPart {
            source,
            attnums,
            opfamily: opclass.opcfamily,
            input_type: opclass.opcintype,
            collation: collations[index],
        })
    };
    (0..attnums.len()).map(part).collect()
}

/// Reads a stored tree into `memory`.
///
/// # Safety
/// `text` must be a `pg_node_tree` whose top node is a `T`.
unsafe fn read_tree<'m, T>(text: Datum, memory: MemoryContext<'m>) -> &'m T {
    // SAFETY: the caller's promise.
    memory.enter(|| unsafe {
        &*pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())).cast()
    })
}

fn stored_bound(partition: Oid, memory: MemoryContext<'_>) -> Option<&PartitionBoundSpec> {
    let row = syscache::pg_class(partition)?;
    let text = row.attribute(pg_sys::Anum_pg_class_relpartbound)?;
    // SAFETY: `relpartbound` holds a `PartitionBoundSpec`.
    Some(unsafe { read_tree(text, memory) })
}

fn bound_spec(parent: Oid, partition: Oid, memory: MemoryContext) -> Option<BoundSpec> {
    let bound = stored_bound(partition, memory)?;
    if !bound.is_default {
        return Some(explicit_spec(bound));
    }
    // SAFETY: the lookup takes any OID.
    let find = || unsafe { ffi::find_inheritance_children(parent, pg_sys::NoLock as i32) };
    // SAFETY: `find` has nothing to drop, and returns a list of OIDs.
    let children = unsafe { oids(pg_guard_ffi_boundary(find)) }.into_iter();
    let bounds = children.filter_map(|child| stored_bound(child, memory));
    let siblings = bounds.filter(|bound| !bound.is_default);
    let siblings = siblings.map(explicit_spec).collect();
    Some(BoundSpec::Default { siblings })
}

/// Copies the bound of a partition that is not the default one.
fn explicit_spec(bound: &PartitionBoundSpec) -> BoundSpec {
    // SAFETY: both ends of a range are lists of `PartitionRangeDatum`, each with a `Const` unless it is unbounded.
    let range_end = |list| unsafe {
        let copy = |datum: *mut pg_sys::PartitionRangeDatum| match (*datum).kind {
            Kind::PARTITION_RANGE_DATUM_MINVALUE => RangeDatum::MinValue,
            Kind::PARTITION_RANGE_DATUM_MAXVALUE => RangeDatum::MaxValue,
            _ => OwnedValues::of(Expr::from_raw((*datum).value).constant().flatten())
                .map_or(RangeDatum::MinValue, RangeDatum::Value),
        };
        items(list).map(copy).collect()
    };
    match bound.strategy as u8 {
        b'h' => BoundSpec::Hash {
            modulus: bound.modulus as u64,
            remainder: bound.remainder as u64,
        },
        b'r' => BoundSpec::Range {
            lower: range_end(bound.lowerdatums),
            upper: range_end(bound.upperdatums),
        },
        _ => {
            // SAFETY: `listdatums` is a list of `Const`.
            let listed = unsafe { Expr::list(bound.listdatums) }.filter_map(Expr::constant);
            BoundSpec::Listed {
                has_null: listed.clone().any(|value| value.is_none()),
                values: OwnedValues::of(listed.flatten()),
            }
        }
    }
}

impl KeyPart {
    /// Returns the hash that routes each value, as `compute_partition_hash_value` does if this is the whole of a hash
    /// key. NULL's hash would be zero. Returns `None` if the hash function is a user's code.
    pub fn hashes<'v>(&self, values: impl Iterator<Item = Value<'v>>) -> Option<Vec<u64>> {
        let (input, seed) = (self.input_type, HASH_PARTITION_SEED.into());
        let function = support_function(self.opfamily, input, input, HASHEXTENDED_PROC)?;
        // SAFETY: the function takes a seed and a value of the key's type, which the caller's values have.
        let hash = |value: Value| unsafe {
            let hash = pg_sys::OidFunctionCall2Coll(function, self.collation, value.datum(), seed);
            (hash.value() as u64).wrapping_add(HASH_COMBINE64_ADDEND)
        };
        Some(values.map(hash).collect())
    }
}
