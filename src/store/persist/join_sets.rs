//! Reads and changes `monom_internal.join_sets`. A join set is one stored join model, shared by the tables in it.

use monom_models::file;
use monom_models::file::ModelFile;
use monom_models::join::JoinModel;
use monom_pipeline::database;
use monom_pipeline::error::Result;

use super::tables::{execute, field};
use super::{mapped_copies, tables};
use crate::pg::access::{FoundRow, RowKey, Snapshot, StoreTable};
use crate::pg::fmgr::spi::Parameter::Bytes;
use crate::pg::{Oid, catalog};

/// A table of a join set, with its position in the join model.
#[derive(Clone, Copy)]
pub struct Member {
    pub position: usize,
    pub relation: Oid,
}

/// Returns the tables of the relation's join set, itself included, or none if it has no joins.
pub fn members(relation: Oid) -> Result<Vec<Member>> {
    id(relation)?.map_or(Ok(Vec::new()), |set| members_of(&set, Snapshot::Latest))
}

/// Returns the tables of a join set that still exist, in the order of their positions.
pub fn members_of(set: &str, snapshot: Snapshot) -> Result<Vec<Member>> {
    let member = |row: &FoundRow| {
        row.text(field::JOIN_SET).filter(|own| own == set)?;
        Some(Member {
            position: row.text(field::JOIN_POSITION)?.parse().ok()?,
            relation: row.oid(field::KEY)?,
        })
    };
    let rows = tables::open("models")?.scan(snapshot, member).into_iter();
    let exists = |member: &Member| catalog::class(member.relation).is_some();
    let mut members: Vec<_> = rows.flatten().filter(exists).collect();
    members.sort_by_key(|member| member.position);
    Ok(members)
}

pub fn member_at(members: &[Member], position: usize) -> Option<Oid> {
    let member = members.iter().find(|member| member.position == position)?;
    Some(member.relation)
}

/// Returns a table's stored join model, if it has one that can be parsed.
pub fn read(relation: Oid) -> Result<Option<JoinModel>> {
    id(relation)?.map_or(Ok(None), |set| read_set(&set, Snapshot::Latest))
}

pub fn read_set(set: &str, snapshot: Snapshot) -> Result<Option<JoinModel>> {
    let joins = |row: &FoundRow| {
        row.text(field::KEY).filter(|id| id == set)?;
        ModelFile::from_bytes(&row.bytes(field::MODEL)?).ok()?.joins
    };
    let rows = tables::open("join_sets")?.scan(snapshot, joins);
    Ok(rows.into_iter().flatten().next())
}

/// Stores a join model as a new set, and returns the set's ID.
pub fn add(joins: &JoinModel) -> Result<String> {
    let sql = "INSERT INTO monom_internal.join_sets VALUES (gen_random_uuid(), $1) RETURNING id";
    database::parse(execute(sql, &[Bytes(Some(&file::write(&[], Some(joins))))])?[0][0].as_deref())
}

/// Replaces the join model for every table of the relation's set, and returns the new set's ID.
pub fn replace(relation: Oid, joins: &JoinModel) -> Result<String> {
    let set = add(joins)?;
    move_members(relation, |_| Some(&set))?;
    Ok(set)
}

/// Returns the ID of the relation's join set.
pub fn id(relation: Oid) -> Result<Option<String>> {
    tables::read_field(relation, field::JOIN_SET)
}

/// Moves each table of the relation's join set to another set or to none, and deletes the old set.
fn move_members<'a>(relation: Oid, new_set: impl Fn(Member) -> Option<&'a str>) -> Result<()> {
    let Some(old_set) = id(relation)? else {
        return Ok(());
    };
    for member in members_of(&old_set, Snapshot::Latest)? {
        tables::update_field(member.relation, field::JOIN_SET, new_set(member))?;
    }
    StoreTable::delete(tables::require("join_sets")?, RowKey::Text(&old_set));
    mapped_copies::remove_needless_at_commit();
    Ok(())
}

/// Removes the joins of the relation's set that `is_dropped` picks, given an edge's index and its two tables. A table
/// with no join left leaves the set. Returns how many joins were removed.
pub fn drop_joins(relation: Oid, is_dropped: impl Fn(usize, [Oid; 2]) -> bool) -> Result<usize> {
    let members = members(relation)?;
    let Some(mut joins) = read(relation)? else {
        return move_members(relation, |_| None).map(|()| 0);
    };
    let table_at = |position| member_at(&members, position);
    let exists = |position| table_at(position).is_some();
    let before = joins.schema().live_edges(exists).count();
    joins.drop_edges(|edge, positions| match positions.map(table_at) {
        [Some(left), Some(right)] => is_dropped(edge, [left, right]),
        _ => true,
    });
    let after = joins.schema().live_edges(exists).count();
    let set = (after > 0).then(|| add(&joins)).transpose()?;
    let is_joined = |member: Member| joins.joins_table(member.position);
    let new_set = |member| set.as_deref().filter(|_| is_joined(member));
    move_members(relation, new_set)?;
    Ok(before - after)
}
