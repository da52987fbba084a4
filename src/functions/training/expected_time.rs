//! Guesses from the catalogs how long a training will take.

use monom_pipeline::effort::{self, TableEffort};
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use pgrx::pg_sys::{INT2OID, INT4OID, INT8OID, NUMERICOID};

use crate::pg::Oid;
use crate::pg::catalog::{self, types};
use crate::store::persist::baseline;

/// One table of a training.
pub struct PlannedTable {
    pub relation: Oid,
    pub options: Options,
    pub is_kept: bool,
}

/// Returns the CPU seconds of training some tables and the joins among them.
pub fn seconds(tables: &[PlannedTable], joins: &[Join]) -> f64 {
    let with_effort = |table: &PlannedTable| (effort_of(table, joins), table.options.clone());
    effort::of_run(&Vec::from_iter(tables.iter().map(with_effort)))
        .iter()
        .sum()
}

fn effort_of(table: &PlannedTable, joins: &[Join]) -> TableEffort {
    let (relation, named) = (table.relation, table.options.columns.as_ref());
    let mut attributes = catalog::attributes(relation);
    attributes.retain(|attribute| named.is_none_or(|names| names.contains(&attribute.name)));
    let is_number =
        |type_oid| [INT2OID, INT4OID, INT8OID, NUMERICOID].contains(&types::base_type(type_oid));
    let numbers = attributes
        .iter()
        .filter(|attribute| is_number(attribute.type_oid))
        .count();
    let rows = |member: Oid| {
        Some(
            baseline::table_size(
                member,
                catalog::class(member).filter(|class| !class.is_partitioned())?,
            )
            .tuples,
        )
    };
    let sides = joins.iter().flat_map(|Join(sides)| sides);
    let mut keys = Vec::from_iter(
        sides
            .filter(|side| side.table == relation.to_u32())
            .map(|side| &side.columns),
    );
    keys.sort();
    keys.dedup();
    TableEffort {
        rows: catalog::inheritors(relation)
            .into_iter()
            .filter_map(rows)
            .map(|rows| rows as u64)
            .sum(),
        numbers,
        others: named
            .map_or(attributes.len(), Vec::len)
            .saturating_sub(numbers),
        keys: keys.len(),
        is_kept: table.is_kept,
    }
}
