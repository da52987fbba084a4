//! A partition's bounds, read from the catalogs as data.
//!
//! PostgreSQL's own way to them locks the parent and runs the functions of its key. This does
//! neither, and so may fail if a sibling or an ancestor is being changed.
//!
//! SAFETY, for this whole file: as in `catalog.rs`; stored nodes are read as the catalog defines them.

use std::ffi::CString;

use pgrx::pg_sys;
use pgrx::pg_sys::SysCacheIdentifier::{PARTRELID, RELOID};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{Datum, Oid, PartitionRangeDatumKind};

use crate::pg::base::ffi;
use crate::pg::base::list::{items, oids};
use crate::pg::catalog;
use crate::pg::catalog::function::is_compiled;
use crate::pg::catalog::owned_values::OwnedValues;
use crate::pg::catalog::value::Value;
use crate::pg::catalog::{syscache_attr, with_syscache_tuple};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

/// The numbers of pg_partitioned_table's columns.
const KEY_COLUMNS: u32 = 5;
const KEY_CLASSES: u32 = 6;
const KEY_COLLATIONS: u32 = 7;
const KEY_EXPRESSIONS: u32 = 8;
/// PostgreSQL's `HASH_PARTITION_SEED`, and what its `hash_combine64` adds. Stored rows depend on both.
const HASH_SEED: u64 = 0x7A5B_2236_7996_DCFD;
const HASH_ADDEND: u64 = 0x49A0_F4DD_15E5_A8E3;
const EXTENDED_HASH_FUNCTION: i16 = 2;

/// What sets a partition apart from its siblings.
pub struct PartitionBound {
    pub parent: Oid,
    pub key: Vec<KeyPart>,
    pub spec: BoundSpec,
}

/// A column or an expression of a partition key, in the column numbers of the partition at the bottom.
pub struct KeyPart {
    pub source: KeySource,
    /// The columns that it reads.
    pub attnums: Vec<i16>,
    pub opfamily: Oid,
    input: Oid,
    pub collation: Oid,
}

pub enum KeySource {
    Column(i16),
    Expression(CString),
}

pub enum BoundSpec {
    Listed {
        values: Option<OwnedValues>,
        has_null: bool,
    },
    /// From the lower row up to the upper one, in the order of rows.
    Range {
        lower: Vec<RangeDatum>,
        upper: Vec<RangeDatum>,
    },
    Hash {
        modulus: u64,
        remainder: u64,
    },
    /// Whatever none of its siblings admits.
    Default {
        siblings: Vec<BoundSpec>,
    },
}

pub enum RangeDatum {
    MinValue,
    /// Holds one value.
    Value(OwnedValues),
    MaxValue,
}

/// The bounds of a partition and of each table that it is a partition of, upwards.
pub fn bounds(partition: Oid) -> Option<Vec<PartitionBound>> {
    let (mut bounds, mut child) = (Vec::new(), partition);
    while let Some(parent) = catalog::partition_parent(child) {
        bounds.push(PartitionBound {
            parent,
            key: key(parent, partition)?,
            spec: admits(parent, child)?,
        });
        child = parent;
    }
    Some(bounds)
}

fn key(parent: Oid, partition: Oid) -> Option<Vec<KeyPart>> {
    let in_partition = |number| {
        Some(catalog::attribute_named(partition, &catalog::attribute(parent, number)?.name)?.attnum)
    };
    let read = |tuple| unsafe {
        let columns =
            &*syscache_attr(PARTRELID, tuple, KEY_COLUMNS)?.cast_mut_ptr::<pg_sys::int2vector>();
        let columns = columns.values.as_slice(columns.dim1 as usize);
        let [classes, collations] = [KEY_CLASSES, KEY_COLLATIONS].map(|number| {
            Some(
                (*syscache_attr(PARTRELID, tuple, number)?.cast_mut_ptr::<pg_sys::oidvector>())
                    .values
                    .as_slice(columns.len()),
            )
        });
        let stored = syscache_attr(PARTRELID, tuple, KEY_EXPRESSIONS)
            .map_or(std::ptr::null_mut(), |text| node(text));
        let mut expressions = Expr::list(stored);
        let part = |((&number, &class), &collation): ((&i16, &Oid), &Oid)| {
            let (source, reads) = if number == 0 {
                let expression = tree::renumber_vars(expressions.next()?, 1, in_partition)?;
                (
                    KeySource::Expression(expression.serialise()),
                    expression.attnums_of(1),
                )
            } else {
                (
                    KeySource::Column(in_partition(number)?),
                    vec![in_partition(number)?],
                )
            };
            let (family, input) = (
                pg_sys::get_opclass_family(class),
                pg_sys::get_opclass_input_type(class),
            );
            Some(KeyPart {
                source,
                attnums: reads,
                opfamily: family,
                input,
                collation,
            })
        };
        columns
            .iter()
            .zip(classes?)
            .zip(collations?)
            .map(part)
            .collect()
    };
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(PARTRELID as i32, parent.into()),
            read,
        )
    }?
}

unsafe fn node<T>(text: Datum) -> *mut T {
    unsafe { pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())).cast() }
}

fn stored_bound<'a>(partition: Oid) -> Option<&'a pg_sys::PartitionBoundSpec> {
    let read = |tuple| unsafe {
        Some(&*node(syscache_attr(
            RELOID,
            tuple,
            pg_sys::Anum_pg_class_relpartbound,
        )?))
    };
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(RELOID as i32, partition.into()),
            read,
        )
    }?
}

fn admits(parent: Oid, partition: Oid) -> Option<BoundSpec> {
    let bound = stored_bound(partition)?;
    if !bound.is_default {
        return Some(explicit(bound));
    }
    let children = unsafe {
        oids(pg_guard_ffi_boundary(|| {
            ffi::find_inheritance_children(parent, pg_sys::NoLock as i32)
        }))
    };
    let siblings = children
        .into_iter()
        .filter_map(stored_bound)
        .filter(|bound| !bound.is_default);
    Some(BoundSpec::Default {
        siblings: siblings.map(explicit).collect(),
    })
}

fn explicit(bound: &pg_sys::PartitionBoundSpec) -> BoundSpec {
    let range_ends = |list| unsafe {
        let end = |end: *mut pg_sys::PartitionRangeDatum| match (*end).kind {
            PartitionRangeDatumKind::PARTITION_RANGE_DATUM_MINVALUE => RangeDatum::MinValue,
            PartitionRangeDatumKind::PARTITION_RANGE_DATUM_MAXVALUE => RangeDatum::MaxValue,
            _ => OwnedValues::of(Expr::from_raw((*end).value).constant().flatten())
                .map_or(RangeDatum::MinValue, RangeDatum::Value),
        };
        items(list).map(end).collect()
    };
    match bound.strategy as u8 {
        b'h' => BoundSpec::Hash {
            modulus: bound.modulus as u64,
            remainder: bound.remainder as u64,
        },
        b'r' => BoundSpec::Range {
            lower: range_ends(bound.lowerdatums),
            upper: range_ends(bound.upperdatums),
        },
        _ => {
            let listed = unsafe { Expr::list(bound.listdatums) }.filter_map(Expr::constant);
            BoundSpec::Listed {
                has_null: listed.clone().any(|value| value.is_none()),
                values: OwnedValues::of(listed.flatten()),
            }
        }
    }
}

impl KeyPart {
    /// The hash by which each value is routed, if this is all of a hash key. NULL's is zero. `None` if
    /// the function is a user's code.
    pub fn hashes<'v>(&self, values: impl Iterator<Item = Value<'v>>) -> Option<Vec<u64>> {
        let function = unsafe {
            pg_sys::get_opfamily_proc(
                self.opfamily,
                self.input,
                self.input,
                EXTENDED_HASH_FUNCTION,
            )
        };
        (function != Oid::INVALID && is_compiled(function)).then_some(())?;
        let hash = |value: Value| unsafe {
            pg_sys::OidFunctionCall2Coll(function, self.collation, value.datum(), HASH_SEED.into())
                .value() as u64
        };
        Some(
            values
                .map(|value| hash(value).wrapping_add(HASH_ADDEND))
                .collect(),
        )
    }
}
