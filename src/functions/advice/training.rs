//! Advice on what to train: what the misestimated statements use, less what is learned.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, connected_sets};

use super::columns::Addition;
use super::command::{Advice, Writer, listed};
use super::statements::{Estimates, Statement, Weight};
use super::tables::{Tables, Trainable, lineage};
use super::{columns, joins};
use crate::functions::common::learned_joins::{LearnedJoins, has_table};
use crate::functions::common::table_reading::{is_joined_to_another_owner, only_owner};
use crate::pg::backend::session;
use crate::pg::{Oid, catalog};
use crate::watch::history::Misestimate;
use crate::watch::summary::{QuerySummary, TableUse};

/// The positions of the statements that a piece of advice would help.
type Helped = BTreeSet<usize>;

struct TableNeed {
    table: Rc<Trainable>,
    wanted: Addition,
    helped: Helped,
}

#[derive(Default)]
struct Needs {
    tables: BTreeMap<u32, TableNeed>,
    joins: Vec<(Join, Helped)>,
    known: Tables,
}

/// Training one join trains all that are connected to it, so each such set gets one command.
struct JoinSet {
    learned: Vec<Join>,
    new: Vec<Join>,
    helped: Helped,
}

pub fn advice(writer: &Writer, statements: &[Statement]) -> Result<Vec<Advice>> {
    let mut needs = Needs::of(statements);
    let sets = connected_with_learned(&needs.joins)?;
    needs.add_keys(&sets);
    let advise = |command: String, lack: String, helped: &Helped| {
        let helped: Vec<_> = helped.iter().map(|&at| &statements[at]).collect();
        Advice {
            command,
            reason: format!("{lack}; {}", misestimated(&helped)),
            weight: Weight::of(helped),
        }
    };

    let mut advice = Vec::new();
    let mut additions = needs.additions(statements);
    for set in &sets {
        let is_in_set = |relation: Oid| {
            set.new
                .iter()
                .chain(&set.learned)
                .any(|join| has_table(join, relation))
        };
        let own: Vec<_> = additions
            .extract_if(.., |(relation, _)| is_in_set(*relation))
            .collect();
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
        let mut helped = set.helped.clone();
        for (relation, _) in &own {
            helped.extend(&needs.tables[&relation.to_u32()].helped);
        }
        advice.push(advise(writer.train_joins(&set.new, &own)?, lack, &helped));
    }
    for (relation, addition) in additions {
        let (need, name) = (
            &needs.tables[&relation.to_u32()],
            listed([catalog::relation_name(relation)]),
        );
        let lack = match need.table.status {
            Some(_) if is_joined_to_another_owner(relation)? => continue,
            Some(_) => format!("{name} has not learned {}", listed(addition.names())),
            None => format!("{name} has no model"),
        };
        advice.push(advise(
            writer.train(relation, &addition)?,
            lack,
            &need.helped,
        ));
    }
    Ok(advice)
}

impl Needs {
    fn of(statements: &[Statement]) -> Self {
        let mut needs = Self::default();
        for (at, statement) in statements.iter().enumerate() {
            session::check_for_interrupts();
            if !matches!(statement.estimates, Estimates::Good) {
                needs.add(at, statement);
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
                whole.helped.extend(part.helped);
                whole.wanted.add(part.wanted);
            }
        }
    }

    fn need(&mut self, table: Rc<Trainable>) -> &mut TableNeed {
        self.tables
            .entry(table.relation.to_u32())
            .or_insert(TableNeed {
                table,
                wanted: Addition::default(),
                helped: Helped::new(),
            })
    }

    /// A table that only a new join needs is trained too, and learns at least its key.
    fn add_keys(&mut self, sets: &[JoinSet]) {
        for side in sets
            .iter()
            .flat_map(|set| &set.new)
            .flat_map(|Join(sides)| sides)
        {
            if let Some(table) = self
                .known
                .trainable(side.table)
                .filter(|table| table.status.is_none())
            {
                self.need(table).wanted.add_columns(side.columns.clone());
            }
        }
    }

    /// What each table is to gain. A first model also serves the statements that are not misestimated
    /// yet, so it gets their columns too, but for those of lookups by key.
    fn additions(&self, statements: &[Statement]) -> Vec<(Oid, Addition)> {
        let addition = |need: &TableNeed| {
            let (table, mut addition) = (&need.table, need.wanted.clone());
            let outlines = statements.iter().map(|statement| &statement.summary);
            for outline in outlines.filter(|_| table.status.is_none()) {
                for (at, table_use) in outline.tables.iter().enumerate() {
                    let pinned =
                        || columns::names(table_use.relation, table_use.pinned.iter().copied());
                    if lineage(table_use.relation.into()).any(|own| own == table.relation)
                        && !table.has_unique_key_among(&pinned())
                    {
                        addition.add_columns(columns::used(outline, at));
                    }
                }
            }
            addition.keep_learnable(table);
            (!addition.is_empty()).then_some((table.relation, addition))
        };
        self.tables.values().filter_map(addition).collect()
    }

    fn add(&mut self, at: usize, statement: &Statement) {
        let outline = &statement.summary;
        let by_key = looked_up_by_key(&mut self.known, outline);
        if by_key.iter().all(|&is_lookup| is_lookup) {
            return;
        }
        for (place, (table_use, is_lookup)) in outline.tables.iter().zip(by_key).enumerate() {
            let is_filtered = !is_lookup && !table_use.columns.is_empty();
            let Some(table) = is_filtered
                .then(|| self.known.trainable(table_use.relation))
                .flatten()
            else {
                continue;
            };
            if matches!(statement.estimates, Estimates::Unknown)
                && is_by_key_alone(table_use, &table)
            {
                continue;
            }
            let wanted = Addition::wanted(statement, place, &table);
            let need = self.need(table);
            need.helped.insert(at);
            need.wanted.add(wanted);
        }
        for join in joins::wanted(&mut self.known, outline) {
            match self.joins.iter_mut().find(|(known, _)| *known == join) {
                Some((_, helped)) => _ = helped.insert(at),
                None => self.joins.push((join, Helped::from([at]))),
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
fn looked_up_by_key(tables: &mut Tables, outline: &QuerySummary) -> Vec<bool> {
    let mut is_lookup = vec![false; outline.tables.len()];
    let mut has_key = |at: usize, is_lookup: &[bool]| {
        let table_use = &outline.tables[at];
        let equated = outline.equalities.iter().filter_map(|equality| {
            let side = equality.tables.iter().position(|&table| table == at)?;
            (!equality.is_merged && is_lookup[equality.tables[1 - side]])
                .then_some(equality.columns[side])
        });
        let pinned = table_use.pinned.iter().copied().chain(equated);
        let pinned = columns::names(table_use.relation, pinned);
        let table = (!pinned.is_empty()).then(|| tables.trainable(table_use.relation));
        table
            .flatten()
            .is_some_and(|table| table.has_unique_key_among(&pinned))
    };
    while let Some(at) = (0..is_lookup.len()).find(|&at| !is_lookup[at] && has_key(at, &is_lookup))
    {
        is_lookup[at] = true;
    }
    is_lookup
}

fn connected_with_learned(wanted: &[(Join, Helped)]) -> Result<Vec<JoinSet>> {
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
        let tables = learned
            .iter()
            .chain(&new)
            .flat_map(Join::tables)
            .map(Oid::from);
        let new = (!new.is_empty() && only_owner(tables).is_some())
            .then(|| joins::trainable_with(&learned, new))?;
        let asked_for = wanted.iter().filter(|(join, _)| new.contains(join));
        let helped: Helped = asked_for.flat_map(|(_, helped)| helped).copied().collect();
        (!new.is_empty()).then_some(JoinSet {
            learned,
            new,
            helped,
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
