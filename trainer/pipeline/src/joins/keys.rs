//! Every row's key values, numbered within their group.

use monom_models::join::End;
use monom_models::query::Op;
use rustc_hash::FxHashMap;

use super::graph::{self, Graph, Part};
use crate::catalog::Operand;
use crate::context::Context;
use crate::error::Result;
use crate::scan::Source;

/// The number of a key that has a NULL in it.
pub const NULL_VALUE: u32 = 0;

pub struct Key {
    pub table: usize,
    pub columns: Vec<Operand>,
    pub group: usize,
    /// Each row's value.
    pub values: Vec<u32>,
    /// The rows in the order of their values, and where each value's start.
    by_value: Vec<u32>,
    starts: Vec<u32>,
}

impl Key {
    pub fn rows_with(&self, value: u32) -> &[u32] {
        &self.by_value
            [self.starts[value as usize] as usize..self.starts[value as usize + 1] as usize]
    }

    fn index(&mut self, values: usize) {
        self.starts = vec![0; values + 2];
        self.values
            .iter()
            .for_each(|&value| self.starts[value as usize + 2] += 1);
        (1..values + 2).for_each(|at| self.starts[at] += self.starts[at - 1]);
        self.by_value = vec![0; self.values.len()];
        for (row, &value) in (0..).zip(&self.values) {
            let next = &mut self.starts[value as usize + 1];
            self.by_value[*next as usize] = row;
            *next += 1;
        }
        self.starts.pop();
    }
}

#[derive(Default)]
pub struct Keys {
    pub keys: Vec<Key>,
    pub edges: Vec<[usize; 2]>,
    groups: Vec<Vec<Part>>,
}

impl Keys {
    /// Uses up the tables' hashes.
    pub fn new(context: Context<'_>, graph: Graph, tables: &mut [Source]) -> Result<Self> {
        let mut numbers = vec![FxHashMap::default(); graph.groups.len()];
        let mut keys: Vec<Key> = Vec::new();
        for graph::Key {
            table,
            columns,
            group,
        } in graph.keys
        {
            let place = keys.iter().filter(|key| key.table == table).count();
            let mut values = Vec::new();
            for hashes in std::mem::take(&mut tables[table].key_hashes[place]).chunks(1 << 18) {
                context.monitor.progress(
                    "numbering keys",
                    values.len() as u64,
                    tables[table].rows(),
                )?;
                values.extend(hashes.iter().map(|hash| {
                    let next = numbers[group].len() as u32 + 1;
                    hash.map_or(NULL_VALUE, |hash| {
                        *numbers[group].entry(hash).or_insert(next)
                    })
                }));
            }
            keys.push(Key {
                table,
                columns,
                group,
                values,
                by_value: Vec::new(),
                starts: Vec::new(),
            });
        }
        keys.iter_mut()
            .for_each(|key| key.index(numbers[key.group].len() + 1));
        Ok(Self {
            keys,
            edges: graph.edges,
            groups: graph.groups,
        })
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    /// How many values the key's group has, with [`NULL_VALUE`].
    pub fn values_in_group(&self, key: usize) -> usize {
        self.keys[key].starts.len() - 1
    }

    /// The rows of `other`'s table that a row of `key`'s table joins.
    pub fn matching(&self, key: usize, row: usize, other: usize) -> &[u32] {
        match self.keys[key].values[row] {
            NULL_VALUE => &[],
            value => self.keys[other].rows_with(value),
        }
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

    /// The classes of keys that equalities between members' columns amount to. They must be the
    /// whole of the join and connect the members, whose `tables` are given, without a cycle.
    pub fn classes(
        &self,
        tables: &[usize],
        equalities: &[[(usize, String); 2]],
    ) -> Result<Vec<Vec<End>>, String> {
        let ends = tables.iter().enumerate().flat_map(|(member, &table)| {
            (0..self.keys.len())
                .filter(move |&key| self.keys[key].table == table)
                .map(move |key| End { member, key })
        });
        let mut ends: Vec<End> = ends.collect();
        ends.sort_by_key(|end| std::cmp::Reverse(self.keys[end.key].columns.len()));
        let mut unused: Vec<&[(usize, String); 2]> = equalities.iter().collect();
        let mut classes: Vec<Vec<End>> = Vec::new();
        let mut components: Vec<usize> = (0..tables.len()).collect();
        for (left, right) in ends
            .iter()
            .flat_map(|&left| ends.iter().map(move |&right| (left, right)))
        {
            let (a, b) = (&self.keys[left.key], &self.keys[right.key]);
            let pairs = a.columns.iter().zip(&b.columns).map(|(a, b)| {
                [
                    (left.member, a.name.clone()),
                    (right.member, b.name.clone()),
                ]
            });
            let needed: Vec<[(usize, String); 2]> = pairs.collect();
            let says = |equality: &[(usize, String); 2], pair: &[(usize, String); 2]| {
                pair.iter().all(|column| equality.contains(column))
            };
            if a.group != b.group
                || left.member >= right.member
                || !needed
                    .iter()
                    .all(|pair| unused.iter().any(|equality| says(equality, pair)))
            {
                continue;
            }
            unused.retain(|equality| !needed.iter().any(|pair| says(equality, pair)));
            let mut merged: Vec<End> = classes
                .extract_if(.., |class| class.contains(&left) || class.contains(&right))
                .flatten()
                .collect();
            let is_implied = merged.contains(&left) && merged.contains(&right);
            let (kept, gone) = (components[left.member], components[right.member]);
            if kept == gone && !is_implied {
                return Err("its joins form a cycle".to_owned());
            }
            components
                .iter_mut()
                .filter(|component| **component == gone)
                .for_each(|component| *component = kept);
            let new: Vec<End> = [left, right]
                .into_iter()
                .filter(|end| !merged.contains(end))
                .collect();
            merged.extend(new);
            classes.push(merged);
        }
        if !unused.is_empty()
            || components
                .iter()
                .any(|&component| component != components[0])
        {
            return Err("its tables are not connected by learned joins alone".to_owned());
        }
        Ok(classes)
    }
}
