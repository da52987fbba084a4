//! Relations whose size no model sees, and the factors that watching has remembered for them.
//!
//! A factor does not depend on the statement's constants, so it keeps the order of their estimates.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::overrides::UnmodelledRelation;
use super::query_level::{QueryLevel, with_level};
use super::{overrides, query_level};
use crate::estimate::fallback::Fallback;
use crate::estimate::scan::ScanEstimate;
use crate::pg::catalog::function::is_built_in;
use crate::pg::nodes::tree;
use crate::pg::optimizer::{Rel, RestrictInfo, Root, subquery};

/// Tells watching of the relation, if it is opaque and watching wants to know.
pub fn report_if_unmodelled(root: Root, rel: Rel) {
    let of_level = || with_level(root, |level| is_opaque(root, rel, level.estimate(rel)));
    if overrides::of(root).lists_unmodelled
        && of_level().unwrap_or_else(|| is_opaque(root, rel, None))
    {
        let (place, name) = (place(root, rel), root.rte_id(rel));
        overrides::report(root, |findings| {
            findings.unmodelled.push(UnmodelledRelation {
                fingerprint: place,
                rte_id: name,
            })
        });
    }
}

/// The relation's rows times its factor, if it has one. `learned` are its rows by a model.
pub fn corrected_rows(level: &mut QueryLevel, rel: Rel, learned: Option<f64>) -> Option<f64> {
    let root = level.root;
    let directions = Some(overrides::of(root)).filter(|directions| directions.has_corrections())?;
    is_opaque(root, rel, level.estimate(rel)).then_some(())?;
    let mut factors = directions.corrections.into_iter().flatten();
    let place = place(root, rel);
    let own = factors.find(|known| known.fingerprint == place);
    // A recursion's estimate follows that of its work table, which has a factor of its own.
    let beneath = subquery::is_recursive_cte(root, rel)
        .then(|| subquery::subroot(root, rel))
        .flatten();
    let inherited =
        beneath.and_then(|beneath| with_level(beneath, |level| level.work_table_factor)?);
    (own.is_some() || inherited.is_some()).then_some(())?;
    let factor = own.map_or(1.0, |own| f64::from(own.factor)) / inherited.unwrap_or(1.0);

    let rows = learned.unwrap_or(rel.rows()).max(1.0);
    let most = root.table(rel).map_or(f64::MAX, |_| rel.tuples().max(rows));
    let corrected = (rows * factor).clamp(1.0, most);
    if let Some((at, learned)) = level.position(rel).zip(learned.filter(|&rows| rows > 0.0)) {
        level.tables[at].scale(corrected / learned);
    }
    if let Some(recursion) = subquery::root_of_work_table(root, rel) {
        query_level::mark_learned(recursion);
        with_level(recursion, |level| {
            level.work_table_factor = Some(corrected / rows)
        });
    }
    overrides::report(root, |findings| findings.is_corrected = true);
    Some(corrected)
}

/// A recursion or its work table, a function, or a plain table with a clause that its model leaves out. Without a model,
/// that is a clause that calls a function which is not PostgreSQL's.
fn is_opaque(root: Root, rel: Rel, estimate: Option<&ScanEstimate>) -> bool {
    if !rel.is_base_or_join() || rel.is_dummy() {
        return false;
    }
    let Some(table) = root.table(rel) else {
        return subquery::is_function_scan(root, rel)
            || subquery::is_recursive_cte(root, rel)
            || subquery::root_of_work_table(root, rel).is_some();
    };
    let is_guessed = |clause: RestrictInfo| match estimate {
        Some(estimate) => matches!(
            estimate.scan.condition_of(clause),
            Some(Err(why)) if ![Fallback::Redundant, Fallback::Averaged].contains(why)
        ),
        None => !tree::functions(clause.expression())
            .into_iter()
            .all(is_built_in),
    };
    !(table.is_parent || table.is_foreign || table.is_sampled) && rel.clauses().any(is_guessed)
}

/// A statement's levels are planned in the same order whatever the estimates.
fn place(root: Root, rel: Rel) -> u32 {
    FxBuildHasher.hash_one((
        overrides::query_level_number(root),
        rel.rti(),
        root.name(rel),
    )) as u32
}
