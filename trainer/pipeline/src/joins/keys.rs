//! The keys of a scope's tables, and the joins that they allow.

use monom_models::join::End;
use monom_models::query::Op;

use super::graph::{Graph, Part};
use super::key::Key;
use super::numbering::{self, MOST_VALUES};
use crate::catalog::Operand;
use crate::context::Context;
use crate::error::Result;
use crate::progress;
use crate::scratch::Column;

#[derive(Default)]
pub struct Keys {
    pub keys: Vec<Key>,
    pub edges: Vec<[usize; 2]>,
    groups: Vec<Vec<Part>>,
}

impl Keys {
    /// `hashes` has each table's, in the order of its keys. They are numbered a group at a time.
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
            let (values, keys) = context
                .part(progress::step(group, graph.groups.len()), |context| {
                    numbering::number(context.monitor, hashes, MOST_VALUES)
                })?;
            if values.thinning > 1 {
                context.monitor.notice(&format!(
                    "{} has too many values to keep; its joins are counted on one in {}",
                    graph.name_of_group(group),
                    values.thinning
                ));
            }
            numbered.push((values, keys));
        }
        let keys = graph.keys.into_iter().map(|named| {
            let (group_values, keys) = &mut numbered[named.group];
            let key = keys.remove(0);
            Key {
                table: named.table,
                columns: named.columns,
                group: named.group,
                values: key.values,
                group_values: *group_values,
                is_whole: key.is_whole,
            }
        });
        Ok(Self {
            keys: keys.collect(),
            edges: graph.edges,
            groups: graph.groups,
        })
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    pub(super) fn in_group(&self, group: usize) -> impl Iterator<Item = usize> {
        (0..self.keys.len()).filter(move |&key| self.keys[key].group == group)
    }

    /// The most result rows that one counted row of a join stands for; one if its count is exact.
    pub(crate) fn thinning(&self, classes: &[Vec<End>]) -> u64 {
        let of_class = |class: &Vec<End>| {
            let is_exact = class.iter().any(|end| self.keys[end.key].is_whole);
            let thinning = self.keys[class[0].key].group_values.thinning;
            if is_exact { 1 } else { u64::from(thinning) }
        };
        classes.iter().map(of_class).fold(1, u64::saturating_mul)
    }

    pub fn has_column(&self, table: usize, name: &str) -> bool {
        self.keys
            .iter()
            .any(|key| key.table == table && key.columns.iter().any(|column| column.name == name))
    }

    /// The pairs of a member's column and another's that make the classes' keys equal.
    pub fn equalities<'a>(
        &'a self,
        classes: &'a [Vec<End>],
    ) -> impl Iterator<Item = [(usize, &'a Operand); 2]> {
        self.typed_equalities(classes).map(|(pair, _)| pair)
    }

    /// The join condition, for members named t0, t1 and so on.
    pub fn join_sql(&self, classes: &[Vec<End>]) -> String {
        let equality = |(pair, part): ([(usize, &Operand); 2], &Part)| {
            let [left, right] =
                pair.map(|(member, column)| column.sql(Some(&format!("t{member}"))));
            format!("{left} {} {right}", part.kind.operator(Op::Eq))
        };
        self.typed_equalities(classes)
            .map(equality)
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    fn typed_equalities<'a>(
        &'a self,
        classes: &'a [Vec<End>],
    ) -> impl Iterator<Item = ([(usize, &'a Operand); 2], &'a Part)> {
        let pairs = classes
            .iter()
            .flat_map(|class| class[1..].iter().map(|&other| [class[0], other]));
        pairs.flat_map(move |ends| {
            let parts = self.groups[self.keys[ends[0].key].group].iter().enumerate();
            parts.map(move |(at, part)| {
                (
                    ends.map(|end| (end.member, &self.keys[end.key].columns[at])),
                    part,
                )
            })
        })
    }
}
