//! Turns the statements' [`Needs`] into trainings: one for each set of joins, and one for each other table.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, connected_sets};
use rustc_hash::FxBuildHasher;

use super::command::CommandWriter;
use super::needs::{Helped, Needs, TableNeed};
use super::ranking::{Advice, Weight};
use super::statements::Statement;
use super::{joins, reasons};
use crate::functions::common::learned_joins::{LearnedJoins, has_table};
use crate::functions::common::stored_options;
use crate::functions::common::table_reading::{is_joined_to_another_owner, only_owner};
use crate::functions::training::expected_time::{self, PlannedTable};
use crate::functions::training::keeping::model_to_keep;
use crate::pg::{Oid, catalog};
use crate::store::write;

/// A connected set of joins. Training one of them trains them all, so the set gets one command.
struct JoinSet {
    learned: Vec<Join>,
    new: Vec<Join>,
}

/// What one command trains: one table, or some new joins and what their connected tables lack.
pub struct Training {
    pub(super) new_joins: Vec<Join>,
    pub(super) needs: Vec<TableNeed>,
    pub reason: String,
    pub weight: Weight,
}

impl Training {
    pub(super) fn advice(&self, writer: &CommandWriter) -> Result<Advice> {
        let command = match &self.new_joins[..] {
            [] => writer.train(&self.needs[0])?,
            joins => writer.train_joins(joins, &self.needs)?,
        };
        Ok(Advice {
            command,
            reason: self.reason.clone(),
            weight: self.weight,
        })
    }

    /// Takes out the expressions for models that are users' own. One that fails on a later row would keep the model from
    /// ever being refreshed, and the worker could not mend that by dropping the model.
    pub fn spare_users_models(&mut self) -> Result<()> {
        for need in &mut self.needs {
            if need.table.status.is_some() && write::made_by_worker(need.table.relation)?.is_none()
            {
                need.addition.expressions.clear();
            }
        }
        self.needs.retain(|need| !need.addition.is_empty());
        Ok(())
    }

    /// Returns the tables that learn something new, which have one owner.
    pub fn tables(&self) -> Vec<Oid> {
        let mut tables: BTreeSet<_> = self.new_joins.iter().flat_map(Join::tables).collect();
        tables.extend(self.needs.iter().map(|need| need.table.relation.to_u32()));
        tables.into_iter().map(Oid::from).collect()
    }

    /// Returns a hash of what is to be learned.
    pub fn fingerprint(&self) -> u64 {
        let names = self.needs.iter().flat_map(|need| need.addition.names());
        let keys = self
            .new_joins
            .iter()
            .flat_map(|Join(sides)| sides)
            .flat_map(|side| side.columns.clone());
        FxBuildHasher.hash_one(BTreeSet::from_iter(names.chain(keys)))
    }

    /// Guesses the CPU time, which includes reading the tables that are already joined to these.
    pub fn expected_seconds(&self) -> Result<f64> {
        let joins = [learned_joins_of(self.tables())?, self.new_joins.clone()].concat();
        let mut tables: BTreeSet<_> = joins.iter().flat_map(Join::tables).collect();
        tables.extend(self.tables().iter().map(|table| table.to_u32()));
        let planned = |relation: Oid| {
            let need = self
                .needs
                .iter()
                .find(|need| need.table.relation == relation);
            let mut options = stored_options::of_table(relation);
            let is_kept = need.is_none() && model_to_keep(relation, &options, false).is_some();
            if let Some(need) = need {
                let learned = need.table.status.iter().flat_map(|status| status.columns());
                options.columns = Some(learned.chain(need.addition.names()).collect());
            }
            PlannedTable {
                relation,
                options,
                is_kept,
            }
        };
        Ok(expected_time::seconds(
            &Vec::from_iter(tables.into_iter().map(Oid::from).map(planned)),
            &joins,
        ))
    }
}

pub fn find(statements: &[Statement]) -> Result<Vec<Training>> {
    let mut needs = Needs::of(statements);
    let wanted_joins = std::mem::take(&mut needs.joins);
    let sets = join_sets(wanted_joins.iter().map(|(join, _)| join.clone()).collect())?;
    for join in sets.iter().flat_map(|set| &set.new) {
        needs.add_join_keys(join);
    }
    let mut tables = needs.into_tables(statements);

    let mut trainings = Vec::new();
    let mut advise =
        |new_joins: Vec<Join>, needs: Vec<TableNeed>, missing: String, helped: Helped| {
            let helped = helped.iter().map(|&index| &statements[index]);
            let estimates = Vec::from_iter(helped.clone().map(|statement| statement.estimates));
            trainings.push(Training {
                new_joins,
                needs,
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
        advise(new.clone(), members, missing, helped);
    }
    for need in tables {
        let name = reasons::list([catalog::relation_name(need.table.relation)]);
        let added = reasons::list(need.addition.names());
        let missing = match need.table.status {
            Some(_) if is_joined_to_another_owner(need.table.relation)? => continue,
            Some(_) => format!("{name} has not learned {added}"),
            None => format!("{name} has no model"),
        };
        let helped = need.helped.clone();
        advise(Vec::new(), vec![need], missing, helped);
    }
    Ok(trainings)
}

/// Returns the joins of the tables' join sets.
fn learned_joins_of(tables: impl IntoIterator<Item = Oid>) -> Result<Vec<Join>> {
    let mut known: Vec<Join> = Vec::new();
    for table in tables {
        if !known.iter().any(|join| has_table(join, table)) {
            let of_table = LearnedJoins::of(table)?;
            known.extend(of_table.iter().flat_map(LearnedJoins::joins).cloned());
        }
    }
    Ok(known)
}

/// Groups the `wanted` joins and their tables' learned ones into connected sets. Keeps the sets that have one owner
/// and some new join that can be trained.
fn join_sets(wanted: Vec<Join>) -> Result<Vec<JoinSet>> {
    let tables: BTreeSet<_> = wanted.iter().flat_map(Join::tables).collect();
    let known = learned_joins_of(tables.into_iter().map(Oid::from))?;
    let trainable_set = |set: Vec<Join>| {
        only_owner(set.iter().flat_map(Join::tables).map(Oid::from))?;
        let (learned, new): (Vec<_>, _) = set.into_iter().partition(|join| known.contains(join));
        let new = joins::trainable_with(&learned, &new);
        (!new.is_empty()).then_some(JoinSet { learned, new })
    };
    let sets = connected_sets(&[&known[..], &wanted].concat());
    Ok(sets.into_iter().filter_map(trainable_set).collect())
}
