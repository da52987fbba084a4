//! Locks and changes the rows of `monom_internal.models`. The caller checks that the user owns every table involved.

use std::collections::BTreeSet;

use monom_pipeline::error::Result;

use super::model::bound::JoinMembership;
use super::persist::binding::{Binding, MadeByWorker};
use super::persist::tables::{execute, field};
use super::persist::{join_sets, mapped_copies, tables};
use crate::pg::Oid;
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::locks;
use crate::pg::fmgr::spi::Parameter::{Bytes, Relation, Text};

/// Locks the models of these tables, and of the tables joined to them, against change until the transaction ends.
pub fn lock(relations: impl IntoIterator<Item = Oid>) -> Result<()> {
    let relations: BTreeSet<_> = relations.into_iter().map(Oid::to_u32).collect();
    let mut held = BTreeSet::new();
    // A transaction that we waited for may have joined more tables to these.
    loop {
        let mut wanted = relations.clone();
        for &relation in &relations {
            let members = join_sets::members(relation.into())?;
            wanted.extend(members.iter().map(|member| member.relation.to_u32()));
        }
        if wanted.is_subset(&held) {
            return Ok(());
        }
        yield_to_ddl::note_held_locks();
        // Everyone locks in OID order, to avoid deadlocks.
        for &relation in wanted.difference(&held) {
            locks::lock_model(relation.into());
        }
        held.extend(wanted);
    }
}

/// Inserts or replaces a table's row. A `binding` that is an error stores the model as unusable, for that reason.
pub fn put(
    relation: Oid,
    model: &[u8],
    binding: Result<Binding, String>,
    membership: Option<JoinMembership>,
) -> Result<()> {
    mapped_copies::remove_at_commit(relation);
    let json = binding.as_ref().map(Binding::to_json).unwrap_or_default();
    let (set, position) = membership.map(|m| (m.set, m.position.to_string())).unzip();
    execute(
        "INSERT INTO monom_internal.models VALUES ($1, $2, $3, $4, $5, $6::integer) ON CONFLICT (relation) DO UPDATE
         SET (model, binding, unusable, join_set, join_position) = ($2, $3, $4, $5, $6::integer)",
        &[
            Relation(relation),
            Bytes(Some(model)),
            Text(Some(&json)),
            Text(binding.err().as_deref()),
            Text(set.as_deref()),
            Text(position.as_deref()),
        ],
    )
    .map(drop)
}

/// Replaces a table's binding, unless another model has been stored since `old` was read.
pub fn replace_binding(relation: Oid, old: &Binding, new: &Binding) -> Result<()> {
    if stored_binding(relation)?.is_some_and(|stored| stored.baseline == old.baseline) {
        tables::update_field(relation, field::BINDING, Some(&new.to_json()))?;
    }
    Ok(())
}

/// Records in a table's binding that the values of some columns were rewritten to change their type.
pub fn note_retyped(relation: Oid, attnums: impl Iterator<Item = i16>) -> Result<()> {
    let Some(mut binding) = stored_binding(relation)? else {
        return Ok(());
    };
    binding.retyped.extend(attnums);
    tables::update_field(relation, field::BINDING, Some(&binding.to_json()))
}

/// Returns the worker's mark on a table's model, if it has one.
pub fn made_by_worker(relation: Oid) -> Result<Option<MadeByWorker>> {
    Ok(stored_binding(relation)?.and_then(|binding| binding.made_by_worker))
}

/// Marks a table's model as the worker's, or with `None` as a user's.
pub fn set_made_by_worker(relation: Oid, mark: Option<MadeByWorker>) -> Result<()> {
    let Some(mut binding) =
        stored_binding(relation)?.filter(|binding| binding.made_by_worker != mark)
    else {
        return Ok(());
    };
    binding.made_by_worker = mark;
    tables::update_field(relation, field::BINDING, Some(&binding.to_json()))
}

pub fn stored_binding(relation: Oid) -> Result<Option<Binding>> {
    let json = tables::read_field(relation, field::BINDING)?;
    Ok(json.and_then(|json| Binding::from_json(&json).ok()))
}
