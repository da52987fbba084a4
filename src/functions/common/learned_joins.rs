//! A table's learned joins, as a user would name them now.

use monom_pipeline::error::Result;
use monom_pipeline::joins;
use monom_pipeline::joins::{Join, Side};

use crate::pg::{Oid, catalog};
use crate::store::model::file::JoinFile;
use crate::store::model::{cache, current_names};
use crate::store::persist::{join_sets, tables};

/// What a table shares with those that it is joined to.
pub struct LearnedJoins {
    pub model: JoinFile,
    /// Those whose tables and columns are still there.
    pub edges: Vec<Edge>,
}

pub struct Edge {
    /// In the model.
    pub place: usize,
    pub join: Join,
}

impl LearnedJoins {
    /// `None` if the table has none, or they cannot be read.
    pub fn of(relation: Oid) -> Result<Option<Self>> {
        tables::wait();
        let set = join_sets::id(relation)?;
        let Some(model) = set.and_then(|set| cache::join_file(&set, relation)) else {
            return Ok(None);
        };
        let members = join_sets::members(relation)?;
        let side = |key: usize| {
            let key = &model.schema().keys[key];
            let table = join_sets::member_at(&members, key.table)?;
            let columns = key
                .columns
                .iter()
                .map(|column| current_names::of_key(table, column));
            Some(Side {
                table: table.to_u32(),
                columns: columns.collect::<Option<_>>()?,
            })
        };
        let live = model
            .schema()
            .edges
            .iter()
            .enumerate()
            .filter(|(_, edge)| !edge.dropped);
        let edges = live
            .filter_map(|(place, edge)| {
                Some(Edge {
                    place,
                    join: Join([side(edge.keys[0])?, side(edge.keys[1])?]),
                })
            })
            .collect();
        Ok(Some(Self { model, edges }))
    }

    pub fn joins(&self) -> impl Iterator<Item = &Join> {
        self.edges.iter().map(|edge| &edge.join)
    }
}

pub fn has_table(join: &Join, relation: Oid) -> bool {
    join.tables().contains(&relation.to_u32())
}

/// Those of the joins that are connected to the table, if any are.
pub fn connected_to(joins: &[Join], relation: Oid) -> Option<Vec<Join>> {
    joins::connected_sets(joins)
        .into_iter()
        .find(|set| set.iter().any(|join| has_table(join, relation)))
}

/// As `monom_train_joins` takes it.
pub fn condition(Join([left, right]): &Join) -> String {
    let column = |side: &Side, at: usize| {
        format!(
            "{}.{}",
            catalog::relation_sql(side.table.into()),
            catalog::quoted(&side.columns[at])
        )
    };
    let equalities: Vec<_> = (0..left.columns.len())
        .map(|at| format!("{} = {}", column(left, at), column(right, at)))
        .collect();
    equalities.join(" AND ")
}
