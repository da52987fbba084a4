//! Turns the statements' [`Needs`] into training advice: a command for each set of joins, and for each other table.

use std::collections::BTreeSet;

use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, connected_sets};

use super::command::CommandWriter;
use super::needs::{Helped, Needs, TableNeed};
use super::ranking::{Advice, Weight};
use super::statements::Statement;
use super::{joins, reasons};
use crate::functions::common::learned_joins::{LearnedJoins, has_table};
use crate::functions::common::table_reading::{is_joined_to_another_owner, only_owner};
use crate::pg::{Oid, catalog};

/// A connected set of joins. Training one of them trains them all, so the set gets one command.
struct JoinSet {
    learned: Vec<Join>,
    new: Vec<Join>,
}

pub fn advice(writer: &CommandWriter, statements: &[Statement]) -> Result<Vec<Advice>> {
    let mut needs = Needs::of(statements);
    let wanted_joins = std::mem::take(&mut needs.joins);
    let sets = join_sets(wanted_joins.iter().map(|(join, _)| join.clone()).collect())?;
    for join in sets.iter().flat_map(|set| &set.new) {
        needs.add_join_keys(join);
    }
    let mut tables = needs.into_tables(statements);

    let mut advice = Vec::new();
    let mut advise = |command: String, missing: String, helped: Helped| {
        let helped = helped.iter().map(|&index| &statements[index]);
        let estimates = Vec::from_iter(helped.clone().map(|statement| statement.estimates));
        advice.push(Advice {
            command,
            reason: format!("{missing}; {}", reasons::misestimates(&estimates)),
            weight: Weight::total(helped.map(|statement| statement.weight)),
        });
    };
    for JoinSet { learned, new } in &sets {
        let is_in_set = |need: &mut TableNeed| {
            let mut joins = new.iter().chain(learned);
            joins.any(|join| has_table(join, need.table.relation))
        };
        let members: Vec<_> = tables.extract_if(.., is_in_set).collect();
        let wanted = wanted_joins.iter().filter(|(join, _)| new.contains(join));
        let mut helped: Helped = wanted.flat_map(|(_, helped)| helped.clone()).collect();
        helped.extend(members.iter().flat_map(|need| &need.helped));
        let joined: BTreeSet<_> = new.iter().flat_map(Join::tables).collect();
        let names = joined.iter().map(|&oid| catalog::relation_name(oid.into()));
        let missing = reasons::unlearned_joins(new.len(), names);
        advise(writer.train_joins(new, &members)?, missing, helped);
    }
    for need in tables {
        let name = reasons::list([catalog::relation_name(need.table.relation)]);
        let added = reasons::list(need.addition.names());
        let missing = match need.table.status {
            Some(_) if is_joined_to_another_owner(need.table.relation)? => continue,
            Some(_) => format!("{name} has not learned {added}"),
            None => format!("{name} has no model"),
        };
        advise(writer.train(&need)?, missing, need.helped);
    }
    Ok(advice)
}

/// Groups the `wanted` joins and their tables' learned ones into connected sets. Keeps the sets that have one owner
/// and some new join that can be trained.
fn join_sets(wanted: Vec<Join>) -> Result<Vec<JoinSet>> {
    let mut known: Vec<Join> = Vec::new();
    let tables: BTreeSet<_> = wanted.iter().flat_map(Join::tables).collect();
    for table in tables.into_iter().map(Oid::from) {
        if !known.iter().any(|join| has_table(join, table)) {
            let of_table = LearnedJoins::of(table)?;
            known.extend(of_table.iter().flat_map(LearnedJoins::joins).cloned());
        }
    }
    let trainable_set = |set: Vec<Join>| {
        only_owner(set.iter().flat_map(Join::tables).map(Oid::from))?;
        let (learned, new): (Vec<_>, _) = set.into_iter().partition(|join| known.contains(join));
        let new = joins::trainable_with(&learned, &new);
        (!new.is_empty()).then_some(JoinSet { learned, new })
    };
    let sets = connected_sets(&[&known[..], &wanted].concat());
    Ok(sets.into_iter().filter_map(trainable_set).collect())
}
