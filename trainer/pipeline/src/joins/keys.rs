//! The keys of a scope's tables, and the joins that they allow.

use monom_models::join::JoinEnd;
use monom_models::query::Op;

use super::graph::{Graph, KeyGroupColumn};
use super::key::Key;
use super::numbering::{self, MAX_VALUES};
use crate::catalog::Operand;
use crate::context::Context;
use crate::error::Result;
use crate::progress;
use crate::scratch::Column;

#[derive(Default)]
pub struct Keys {
    pub keys: Vec<Key>,
    /// The joins, each as the indexes of its two keys.
    pub edges: Vec<[usize; 2]>,
    groups: Vec<Vec<KeyGroupColumn>>,
}

impl Keys {
    /// Numbers the values of each group in turn. `hashes` has, for each table, the hashes of its keys in their order.
    pub(crate) fn new(
        context: Context<'_>,
        graph: Graph,
        mut hashes: Vec<Vec<Column<u64>>>,
    ) -> Result<Self> {
        let mut by_group: Vec<_> = graph.groups.iter().map(|_| Vec::new()).collect();
        for key in &graph.keys {
            by_group[key.group].push(hashes[key.table].remove(0));
        }
        let mut numbered = Vec::new();
        for (group, hashes) in by_group.into_iter().enumerate() {
            let (numbering, keys) = context
                .in_span(progress::step(group, graph.groups.len()), |context| {
                    numbering::number(context.monitor, hashes, MAX_VALUES)
                })?;
            if numbering.thinning > 1 {
                context.monitor.notice(&format!(
                    "{} has too many values to keep; its joins are counted on one in {}",
                    graph.name_of_group(group),
                    numbering.thinning
                ));
            }
            numbered.push((numbering, keys));
        }
        let keys = graph.keys.into_iter().map(|graph_key| {
            let (numbering, keys) = &mut numbered[graph_key.group];
            let key = keys.remove(0);
            Key {
                table: graph_key.table,
                columns: graph_key.columns,
                group: graph_key.group,
                values: key.values,
                numbering: *numbering,
                is_exact: key.is_exact,
            }
        });
        Ok(Self {
            keys: keys.collect(),
            edges: graph.edges,
            groups: graph.groups,
        })
    }

    /// Returns the number of groups.
    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    /// Returns the indexes of a group's keys.
    pub(super) fn in_group(&self, group: usize) -> impl Iterator<Item = usize> {
        (0..self.keys.len()).filter(move |&key| self.keys[key].group == group)
    }

    /// Returns the most result rows that one counted row of a join stands for, which is one if its count is exact.
    pub(crate) fn thinning(&self, classes: &[Vec<JoinEnd>]) -> u64 {
        let of_class = |class: &Vec<JoinEnd>| {
            let is_exact = class.iter().any(|end| self.keys[end.key].is_exact);
            let thinning = self.keys[class[0].key].numbering.thinning;
            if is_exact { 1 } else { u64::from(thinning) }
        };
        classes.iter().map(of_class).fold(1, u64::saturating_mul)
    }

    /// Whether the named column of a table is part of a key.
    pub fn has_column(&self, table: usize, name: &str) -> bool {
        self.keys
            .iter()
            .any(|key| key.table == table && key.columns.iter().any(|column| column.name == name))
    }

    /// Returns the pairs of columns, each with its member, whose equality makes the classes' keys equal.
    pub fn equalities<'a>(
        &'a self,
        classes: &'a [Vec<JoinEnd>],
    ) -> impl Iterator<Item = [(usize, &'a Operand); 2]> {
        self.typed_equalities(classes).map(|(pair, _)| pair)
    }

    /// Returns the join condition in SQL, for members named t0, t1 and so on.
    pub fn join_sql(&self, classes: &[Vec<JoinEnd>]) -> String {
        let equality = |(pair, shared): ([(usize, &Operand); 2], &KeyGroupColumn)| {
            let [left, right] =
                pair.map(|(member, column)| column.sql(Some(&format!("t{member}"))));
            format!("{left} {} {right}", shared.common_type.operator(Op::Eq))
        };
        self.typed_equalities(classes)
            .map(equality)
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    /// Returns [`Self::equalities`], each with the type in which it is compared.
    fn typed_equalities<'a>(
        &'a self,
        classes: &'a [Vec<JoinEnd>],
    ) -> impl Iterator<Item = ([(usize, &'a Operand); 2], &'a KeyGroupColumn)> {
        let pairs = classes
            .iter()
            .flat_map(|class| class[1..].iter().map(|&other| [class[0], other]));
        pairs.flat_map(move |ends| {
            let group_columns = self.groups[self.keys[ends[0].key].group].iter().enumerate();
            group_columns.map(move |(index, shared)| {
                let column = |end: JoinEnd| (end.member, &self.keys[end.key].columns[index]);
                (ends.map(column), shared)
            })
        })
    }
}
