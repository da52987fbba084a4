//! Types: their names, and what they are made of.
//!
//! SAFETY, for this whole file: as in `catalog.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::btree::BtreeOrder;
use super::function::{is_built_in, is_compiled};
use crate::pg::backend::invalidation::Dependency;
use crate::pg::base::text;

/// Types within types are followed this far.
const DEEPEST: usize = 16;

/// The type beneath any domains.
pub fn base_type(kind: Oid) -> Oid {
    if is_built_in(kind) {
        kind
    } else {
        unsafe { pg_sys::getBaseType(kind) }
    }
}

pub fn exists(kind: Oid) -> bool {
    is_built_in(kind) || unsafe { pg_sys::get_typisdefined(kind) }
}

/// An invalid one stands for none, which always exists.
pub fn collation_exists(collation: Oid) -> bool {
    is_built_in(collation) || unsafe { !pg_sys::get_collation_name(collation).is_null() }
}

/// As the trainer names it, whatever the search path.
pub fn name(kind: Oid) -> String {
    let qualify = if is_built_in(kind) {
        0
    } else {
        pg_sys::FORMAT_TYPE_FORCE_QUALIFY
    };
    let flags = (pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | qualify) as u16;
    let name = unsafe { text::from_server_pointer(pg_sys::format_type_extended(kind, -1, flags)) }
        .unwrap_or_default();
    // A type of the same name earlier in the search path has a built-in one qualified.
    name.strip_prefix("pg_catalog.")
        .filter(|_| is_built_in(kind))
        .map_or_else(|| name.clone(), str::to_owned)
}

pub fn is_deterministic(collation: Oid) -> bool {
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

/// How a type is made of others.
pub(in crate::pg) enum Structure {
    Simple,
    Array {
        element: Oid,
    },
    /// A dropped field's type is invalid.
    Composite {
        relation: Oid,
        fields: Vec<Oid>,
    },
    Range {
        subtype: Oid,
        functions: [Oid; 2],
    },
    Multirange {
        range: Oid,
    },
}

pub(in crate::pg) fn structure(kind: Oid) -> Structure {
    unsafe {
        match pg_sys::get_typtype(kind) as u8 {
            pg_sys::TYPTYPE_COMPOSITE => {
                let row = pg_sys::lookup_rowtype_tupdesc_copy(kind, -1);
                let fields = (1..=(*row).natts)
                    .map(|number| pg_sys::SPI_gettypeid(row, number))
                    .collect();
                Structure::Composite {
                    relation: pg_sys::get_typ_typrelid(kind),
                    fields,
                }
            }
            pg_sys::TYPTYPE_RANGE => {
                let entry = &*pg_sys::lookup_type_cache(kind, pg_sys::TYPECACHE_RANGE_INFO as i32);
                let functions = [
                    entry.rng_cmp_proc_finfo.fn_oid,
                    entry.rng_canonical_finfo.fn_oid,
                ];
                Structure::Range {
                    subtype: (*entry.rngelemtype).type_id,
                    functions,
                }
            }
            pg_sys::TYPTYPE_MULTIRANGE => Structure::Multirange {
                range: pg_sys::get_multirange_range(kind),
            },
            _ => match pg_sys::get_element_type(kind) {
                Oid::INVALID => Structure::Simple,
                element => Structure::Array { element },
            },
        }
    }
}

/// The `subtype_diff` function of a range or a multirange, or of a domain over one.
pub fn subtype_diff(kind: Oid) -> Option<Oid> {
    let kind = base_type(kind);
    match structure(kind) {
        Structure::Multirange { range } => subtype_diff(range),
        Structure::Range { .. } => {
            let flags = pg_sys::TYPECACHE_RANGE_INFO as i32;
            let entry = unsafe { &*pg_sys::lookup_type_cache(kind, flags) };
            Some(entry.rng_subdiff_finfo.fn_oid).filter(|&function| function != Oid::INVALID)
        }
        _ => None,
    }
}

/// What values of a type that is no domain depend on. `None` if reading or comparing them would run
/// a user's code: a domain's check that [`super::input`] cannot pass over, or an order written in SQL.
pub fn dependencies_if_no_user_code(kind: Oid) -> Option<Vec<Dependency>> {
    let mut dependencies = Vec::new();
    add_dependencies(kind, 0, &mut dependencies).map(|()| dependencies)
}

fn add_dependencies(kind: Oid, depth: usize, dependencies: &mut Vec<Dependency>) -> Option<()> {
    if is_built_in(kind) {
        return Some(());
    }
    (depth < DEEPEST && base_type(kind) == kind).then_some(())?;
    let order = BtreeOrder::of(kind)?;
    order.compare_function(order.input_type, order.input_type)?;
    dependencies.push(Dependency::Type(kind));
    let past_domains = |part: Oid| if depth == 0 { base_type(part) } else { part };
    let parts = match structure(kind) {
        Structure::Simple => Vec::new(),
        Structure::Array { element } => vec![past_domains(element)],
        Structure::Composite { relation, fields } => {
            dependencies.push(Dependency::Relation(relation));
            fields.into_iter().map(past_domains).collect()
        }
        Structure::Range { subtype, functions } => functions
            .into_iter()
            .all(is_compiled)
            .then(|| vec![subtype])?,
        Structure::Multirange { range } => vec![range],
    };
    parts
        .into_iter()
        .try_for_each(|part| add_dependencies(part, depth + 1, dependencies))
}

/// The type of an array's elements, beneath any domains.
pub fn element_type(kind: Oid) -> Option<Oid> {
    let element = unsafe { pg_sys::get_element_type(kind) };
    (element != Oid::INVALID).then(|| base_type(element))
}

pub fn is_enum(kind: Oid) -> bool {
    !is_built_in(kind) && unsafe { pg_sys::type_is_enum(kind) }
}

pub fn has_fixed_length(kind: Oid) -> bool {
    unsafe { pg_sys::get_typlen(kind) > 0 }
}
