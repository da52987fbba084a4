//! A table's learned joins, in terms of the OIDs and current column names of the joined tables.

use monom_pipeline::error::Result;
use monom_pipeline::joins;
use monom_pipeline::joins::{Join, Side};

use crate::pg::{Oid, catalog};
use crate::store::access::is_owned;
use crate::store::model::file::JoinFile;
use crate::store::model::{cache, current_names};
use crate::store::persist::{join_sets, tables};

/// The join model that a table shares with those that it is joined to.
pub struct LearnedJoins {
    pub model: JoinFile,
    /// The joins whose tables and columns still exist.
    pub edges: Vec<Edge>,
}

/// A learned join, with its index among the join model's edges.
pub struct Edge {
    pub index: usize,
    pub join: Join,
}

impl LearnedJoins {
    /// Reads the joins of the table's join set. Returns `None` if it is in none, or the set cannot be read.
    pub fn of(relation: Oid) -> Result<Option<Self>> {
        tables::lock_for_reading();
        let set = join_sets::id(relation)?;
        let Some(model) = set.and_then(|set| cache::join_file(&set, relation)) else {
            return Ok(None);
        };
        let (members, schema) = (join_sets::members(relation)?, model.schema());
        let side = |key: usize| {
            let key = &schema.keys[key];
            let table = join_sets::member_at(&members, key.table)?;
            let name = |column| current_names::key_name(table, column);
            Some(Side {
                table: table.to_u32(),
                columns: key.columns.iter().map(name).collect::<Option<_>>()?,
            })
        };
        let edge = |index: usize| {
            let edge = Some(&schema.edges[index]).filter(|edge| !edge.dropped)?;
            let join = Join([side(edge.keys[0])?, side(edge.keys[1])?]);
            Some(Edge { index, join })
        };
        let edges = (0..schema.edges.len()).filter_map(edge).collect();
        Ok(Some(Self { model, edges }))
    }

    pub fn joins(&self) -> impl Iterator<Item = &Join> {
        self.edges.iter().map(|edge| &edge.join)
    }
}

pub fn has_table(join: &Join, relation: Oid) -> bool {
    join.tables().contains(&relation.to_u32())
}

/// Whether the user owns both tables of a join.
pub fn is_owned_join(join: &Join) -> bool {
    join.tables().map(Oid::from).into_iter().all(is_owned)
}

/// Returns the connected component of `joins` that includes the table, if there is one.
pub fn connected_to(joins: &[Join], relation: Oid) -> Option<Vec<Join>> {
    let mut sets = joins::connected_sets(joins).into_iter();
    sets.find(|set| set.iter().any(|join| has_table(join, relation)))
}

/// Prints a join's condition as `monom_train_joins()` takes it.
pub fn condition(Join([left, right]): &Join) -> String {
    let column = |side: &Side, index: usize| {
        let table = catalog::relation_sql(side.table.into());
        format!("{table}.{}", catalog::quoted(&side.columns[index]))
    };
    let equality = |index| format!("{} = {}", column(left, index), column(right, index));
    let equalities: Vec<_> = (0..left.columns.len()).map(equality).collect();
    equalities.join(" AND ")
}
