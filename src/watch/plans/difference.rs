//! Finds the row estimate on which two plans of a statement disagree most.

use std::collections::{BTreeMap, BTreeSet};

use crate::pg::base::text;
use crate::pg::statement::{Plan, PlannedStmt};

/// What lies past this many bytes is left out.
pub const MAX_BYTES: usize = 160;
/// Estimates within this factor of each other do not explain another plan.
const MIN_RATIO: f64 = 2.0;
const MAX_NAMES: usize = 4;

/// The names by which the query refers to the relations of a scan or a join.
type Relations = BTreeSet<String>;

/// Describes the scan or join of both plans whose estimates are furthest apart, if any is clearly so.
pub fn describe(postgres: PlannedStmt, monom: PlannedStmt) -> Option<String> {
    let [of_postgres, of_monom] = [postgres, monom].map(estimates);
    let shared = of_postgres
        .iter()
        .filter_map(|(relations, &rows)| Some((relations, [rows, *of_monom.get(relations)?])));
    // An error in a scan carries over to the joins above it, so a join must be further off to be named instead.
    let weight = |(relations, [left, right]): &(&Relations, [f64; 2])| {
        (left / right).ln().abs() / relations.len() as f64
    };
    let (relations, [postgres_rows, monom_rows]) = shared
        .filter(|(_, [left, right])| left.max(*right) >= MIN_RATIO * left.min(*right))
        .max_by(|left, right| weight(left).total_cmp(&weight(right)))?;
    let mut names = Vec::from_iter(relations.iter().take(MAX_NAMES).cloned()).join(", ");
    if relations.len() > MAX_NAMES {
        names += &format!(" and {} more", relations.len() - MAX_NAMES);
    }
    let line = format!(
        "{postgres_rows:.0} by PostgreSQL and {monom_rows:.0} by monom, for the rows of {names}"
    );
    Some(line.replace(char::is_control, " "))
}

fn estimates(plan: PlannedStmt) -> BTreeMap<Relations, f64> {
    let mut found = BTreeMap::new();
    for top in plan.subplans().chain([plan.top()]) {
        add(&mut found, plan, top, Some(1.0));
    }
    found
}

/// Adds the estimates of a node and those below it, and returns its relations. `processes` share a partial plan's
/// rows. It is `None` on the inner side of a nested loop that passes values, whose rows are those of one probe.
fn add(
    found: &mut BTreeMap<Relations, f64>,
    plan: PlannedStmt,
    node: Plan,
    processes: Option<f64>,
) -> Relations {
    let below = processes.map(|processes| node.gathered_processes().unwrap_or(processes));
    let mut relations = Relations::new();
    for (position, child) in node.children().into_iter().enumerate() {
        let is_probe = position == 1 && node.passes_values_to_inner();
        relations.extend(add(found, plan, child, below.filter(|_| !is_probe)));
    }
    if let Some(rti) = node.scanrelid() {
        relations = [text::from_server(plan.alias(rti)).into_owned()].into();
    }
    // Partitions have their table's name, so an Append's rows replace theirs.
    if let Some(processes) =
        processes.filter(|_| node.scanrelid().is_some() || node.is_join() || node.is_append())
    {
        let rows = node.rows() * if node.is_partial() { processes } else { 1.0 };
        found.insert(relations.clone(), rows.max(1.0));
    }
    relations
}
