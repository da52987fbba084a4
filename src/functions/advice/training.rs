//! Advice on what to train: what the misestimated statements use, less what is learned.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, connected_sets};
use monom_pipeline::options::Options;

use super::columns::{self, Wanted, Widened};
use super::command::{Advice, Writer, listed};
use super::joins;
use super::statements::{Estimates, Statement, Weight};
use super::tables::{Tables, Trainable, lineage};
use crate::functions::learned_joins::{LearnedJoins, has_table};
use crate::functions::stored_options;
use crate::pg::{Oid, catalog, session};
use crate::watch::outline::{Outline, TableUse};
use crate::watch::record::Misestimate;

/// Places among the statements.
type Bearing = BTreeSet<usize>;

struct TableNeed {
    table: Rc<Trainable>,
    wanted: Vec<Wanted>,
    bearing: Bearing,
}

#[derive(Default)]
struct Needs {
    tables: BTreeMap<u32, TableNeed>,
    joins: Vec<(Join, Bearing)>,
}

/// Training one join trains all that are connected to it, so each such set gets one command.
struct JoinSet {
    learned: Vec<Join>,
    new: Vec<Join>,
    bearing: Bearing,
}

pub fn advice(writer: &Writer, statements: &[Statement]) -> Result<Vec<Advice>> {
    let needs = Needs::of(statements);
    let sets = join_sets(&needs.joins)?;
    let advise = |command: String, lack: String, bearing: &Bearing| {
        let bearing: Vec<_> = bearing.iter().map(|&at| &statements[at]).collect();
        Advice {
            command,
            reason: format!("{lack}; {}", misestimated(&bearing)),
            weight: Weight::of(bearing),
        }
    };

    let mut advice = Vec::new();
    for need in needs.tables.values() {
        let (relation, is_trained) = (need.table.relation, need.table.status.is_some());
        let name = listed([catalog::relation_name(relation)]);
        let joins_it = |set: &&JoinSet| set.new.iter().any(|join| has_table(join, relation));
        let set = sets.iter().find(joins_it);
        let mut options = stored_options::of_table(relation);
        let lack = match columns::widened(&need.table, &need.wanted) {
            Some(Widened { columns, added }) => {
                options.columns = Some(columns);
                format!("{name} has not learned {}", listed(added))
            }
            None if is_trained || set.is_some() => continue,
            None => format!("{name} has no model"),
        };
        // It then comes before its joins, which need not be trained twice.
        let bearing = set.map_or_else(|| need.bearing.clone(), |set| &set.bearing | &need.bearing);
        advice.push(advise(writer.train(relation, &options)?, lack, &bearing));
    }
    for set in &sets {
        let options = match set.learned.first() {
            Some(join) => stored_options::of_joins(join.tables()[0].into())?,
            None => Options::default(),
        };
        let tables: BTreeSet<_> = set.new.iter().flat_map(Join::tables).collect();
        let names = listed(
            tables
                .into_iter()
                .map(|table| catalog::relation_name(table.into())),
        );
        let lack = match set.new.len() {
            1 => format!("a join of {names} is not learned"),
            count => format!("{count} joins of {names} are not learned"),
        };
        advice.push(advise(
            writer.train_joins(&set.new, &options)?,
            lack,
            &set.bearing,
        ));
    }
    Ok(advice)
}

impl Needs {
    fn of(statements: &[Statement]) -> Self {
        let (mut needs, mut tables) = (Self::default(), Tables::default());
        for (at, statement) in statements.iter().enumerate() {
            session::check_for_interrupts();
            if !matches!(statement.estimates, Estimates::Good) {
                needs.add(&mut tables, at, statement);
            }
        }
        needs.merge_partitions();
        needs
    }

    /// A partition's own model would hide that of its parent, so where both are wanted it gets none.
    fn merge_partitions(&mut self) {
        let is_untrained = |(_, need): &(&u32, &TableNeed)| need.table.status.is_none();
        let untrained: Vec<_> = self
            .tables
            .iter()
            .filter(is_untrained)
            .map(|(&table, _)| table)
            .collect();
        for table in untrained {
            let ancestors = lineage(table.into()).skip(1).map(Oid::to_u32);
            let Some(parent) = ancestors
                .filter(|parent| self.tables.contains_key(parent))
                .last()
            else {
                continue;
            };
            if let Some(part) = self.tables.remove(&table)
                && let Some(whole) = self.tables.get_mut(&parent)
            {
                whole.bearing.extend(part.bearing);
                whole.wanted.extend(part.wanted);
            }
        }
    }

    fn add(&mut self, tables: &mut Tables, at: usize, statement: &Statement) {
        let outline = &statement.outline;
        let by_key = looked_up_by_key(tables, outline);
        if by_key.iter().all(|&is_lookup| is_lookup) {
            return;
        }
        for (table_use, is_lookup) in outline.tables.iter().zip(by_key) {
            let is_filtered = !is_lookup && !table_use.columns.is_empty();
            let Some(table) = is_filtered
                .then(|| tables.trainable(table_use.relation))
                .flatten()
            else {
                continue;
            };
            if matches!(statement.estimates, Estimates::Unknown)
                && is_by_key_alone(table_use, &table)
            {
                continue;
            }
            let wanted = columns::wanted(statement, table_use, &table);
            let need = self
                .tables
                .entry(table.relation.to_u32())
                .or_insert(TableNeed {
                    table,
                    wanted: Vec::new(),
                    bearing: Bearing::new(),
                });
            need.bearing.insert(at);
            for wanted in wanted {
                need.wanted
                    .extend((!need.wanted.contains(&wanted)).then_some(wanted));
            }
        }
        for join in joins::wanted(tables, outline) {
            match self.joins.iter_mut().find(|(known, _)| *known == join) {
                Some((_, bearing)) => _ = bearing.insert(at),
                None => self.joins.push((join, Bearing::from([at]))),
            }
        }
    }
}

/// A list or a range of a unique column's values is estimated well enough.
fn is_by_key_alone(table_use: &TableUse, table: &Trainable) -> bool {
    let [number] = table_use.columns[..] else {
        return false;
    };
    let column = catalog::attribute(table_use.relation.into(), number);
    !table_use.has_odd_clause
        && column.is_some_and(|column| table.unique_keys.contains(&vec![column.name]))
}

/// For each mention of a table, whether a unique key is equated with values, or with columns of
/// another such. No estimate can improve on that one row.
fn looked_up_by_key(tables: &mut Tables, outline: &Outline) -> Vec<bool> {
    let mut is_lookup = vec![false; outline.tables.len()];
    let mut has_key = |at: usize, is_lookup: &[bool]| {
        let table_use = &outline.tables[at];
        let equated = outline.equalities.iter().filter_map(|equality| {
            let side = equality.tables.iter().position(|&table| table == at)?;
            (!equality.is_merged && is_lookup[equality.tables[1 - side]])
                .then_some(equality.columns[side])
        });
        let name = |number: i16| Some(catalog::attribute(table_use.relation.into(), number)?.name);
        let pinned = table_use.pinned.iter().copied().chain(equated);
        let pinned: Vec<_> = pinned.filter_map(name).collect();
        let is_pinned = |key: &Vec<String>| key.iter().all(|column| pinned.contains(column));
        let table = (!pinned.is_empty()).then(|| tables.trainable(table_use.relation));
        table
            .flatten()
            .is_some_and(|table| table.unique_keys.iter().any(is_pinned))
    };
    while let Some(at) = (0..is_lookup.len()).find(|&at| !is_lookup[at] && has_key(at, &is_lookup))
    {
        is_lookup[at] = true;
    }
    is_lookup
}

fn join_sets(wanted: &[(Join, Bearing)]) -> Result<Vec<JoinSet>> {
    let mut learned: Vec<Join> = Vec::new();
    let tables: BTreeSet<_> = wanted.iter().flat_map(|(join, _)| join.tables()).collect();
    for table in tables.into_iter().map(Oid::from) {
        if !learned.iter().any(|join| has_table(join, table)) {
            let of_table = LearnedJoins::of(table)?;
            learned.extend(of_table.iter().flat_map(LearnedJoins::joins).cloned());
        }
    }
    let all: Vec<_> = learned
        .iter()
        .chain(wanted.iter().map(|(join, _)| join))
        .cloned()
        .collect();
    let set = |connected: Vec<Join>| {
        let (learned, new): (Vec<_>, Vec<_>) = connected
            .into_iter()
            .partition(|join| learned.contains(join));
        let new = (!new.is_empty()).then(|| joins::trainable_with(&learned, new))?;
        let asked_for = wanted.iter().filter(|(join, _)| new.contains(join));
        let bearing: Bearing = asked_for
            .flat_map(|(_, bearing)| bearing)
            .copied()
            .collect();
        (!new.is_empty()).then_some(JoinSet {
            learned,
            new,
            bearing,
        })
    };
    Ok(connected_sets(&all).into_iter().filter_map(set).collect())
}

/// What is known of these statements' estimates, for a reason.
fn misestimated(statements: &[&Statement]) -> String {
    let count = match statements.len() {
        1 => "1 statement".to_owned(),
        count => format!("{count} statements"),
    };
    let off = statements
        .iter()
        .filter_map(|statement| match statement.estimates {
            Estimates::Off(off) => Some(off),
            Estimates::Good | Estimates::Unknown => None,
        });
    let worst = off.clone().filter_map(|off| off.q_error).reduce(f32::max);
    match worst.filter(|&worst| worst >= Misestimate::SERIOUS) {
        Some(worst) => format!("{count} had estimates up to {worst:.0} times off"),
        None if off.count() > 0 => format!("{count} ran far longer than planned for"),
        None => format!("{count} of the workload may gain"),
    }
}
