//! A plan in one line, as `monom_queries` shows it: EXPLAIN's node names, each with its inputs in brackets.

use crate::pg::base::text;
use crate::pg::catalog;
use crate::pg::statement::{Plan, PlannedStmt};

/// What lies past this many bytes is left out.
pub const MAX_BYTES: usize = 512;

pub fn of(plan: PlannedStmt) -> String {
    let mut line = String::from(if plan.jit_flags() == 0 { "" } else { "JIT: " });
    write(&mut line, plan, plan.top());
    for subplan in plan.subplans() {
        line += "; SubPlan: ";
        write(&mut line, plan, subplan);
    }
    line.replace(char::is_control, " ")
}

fn write(line: &mut String, plan: PlannedStmt, node: Plan) {
    if line.len() > MAX_BYTES {
        return;
    }
    *line += node.name();
    if let Some(index) = node.index() {
        *line += &format!(" using {}", catalog::relation_name(index.oid));
    }
    if let Some(rti) = node.scanrelid() {
        let alias = || text::from_server(plan.alias(rti)).into_owned();
        let name = plan.table(rti).map_or_else(alias, catalog::relation_name);
        *line += &format!(" on {name}");
    }
    let children = node.children();
    // Of many partitions, the first stands for all.
    let shown = if node.is_append() && children.len() > 2 {
        1
    } else {
        children.len()
    };
    for (position, &child) in children[..shown].iter().enumerate() {
        *line += if position == 0 { " (" } else { ", " };
        write(line, plan, child);
    }
    if shown < children.len() {
        *line += &format!(" and {} more", children.len() - shown);
    }
    if shown > 0 {
        *line += ")";
    }
}
