//! Saving PostgreSQL the selectivities that the model's will replace, which take about as long as our whole estimate.

use super::query_level::QueryLevel;
use crate::pg::optimizer::RangeTblEntry;

/// At PostgreSQL's first look at a table's statistics, caches a selectivity of 1 in each learned clause. Returns
/// whether that look is needless too. [`super::sizes::set_base_rel_sizes`] clears the cached selectivities.
pub fn skip_default_selectivity<'p>(level: &mut QueryLevel<'p>, rte: RangeTblEntry<'p>) -> bool {
    if level.is_sized {
        return false;
    }
    let (root, tables, skipped) = (level.root, &mut level.tables, &mut level.skipped);
    // Relations are mostly sized in order, so the search starts where the last one ended.
    let start = skipped.last_table.min(tables.len());
    let has_rte = |&i: &usize| !tables[i].rel.is_removed() && root.rte(tables[i].rel) == rte;
    let Some(index) = (start..tables.len()).chain(0..start).find(has_rte) else {
        return false;
    };
    skipped.last_table = index;
    let rel = tables[index].rel;
    // Only a plain table that is not yet sized will do: a foreign table is costed along with its size.
    if !root.is_plain_table(rel) || rel.rows() != 0.0 {
        return false;
    }
    let Some(scan) = tables[index].read_early(root) else {
        return false;
    };
    skipped.rels.push(rel);
    for clause in scan.learned_clauses() {
        clause.set_norm_selec(Some(1.0));
        skipped.clauses.push(clause);
    }
    // An OR's arms and join clauses cache selectivities of their own, which are used later.
    let mut clauses = scan.clauses.iter();
    !rel.has_join_clauses() && clauses.all(|read| read.condition.is_ok() && !read.clause.is_or())
}

/// After a failure of ours, has PostgreSQL make the estimates that it skipped, and leaves the rest of the level to it.
pub fn restore_default_estimates(level: &mut QueryLevel) {
    let root = level.root;
    level.skipped.clear_selectivities();
    for rel in level.skipped.rels.drain(..) {
        if root.rels().any(|live| live == rel) && rel.rows() > 0.0 {
            root.set_baserel_size_estimates(rel);
        }
    }
    level.tables.clear();
    (level.is_sized, level.joins) = (true, Some(Box::default()));
}
