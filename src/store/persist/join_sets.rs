//! The stored sets of joins, each of which several tables share.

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

/// A table at its place in a join model.
#[derive(Clone, Copy)]
pub struct Member {
    pub position: usize,
    pub relation: Oid,
}

/// The tables that share the relation's join model, itself included; none if it has no joins.
pub fn members(relation: Oid) -> Result<Vec<Member>> {
    id(relation)?.map_or(Ok(Vec::new()), |set| members_of(&set, Snapshot::Latest))
}

/// The tables of a set that still exist, in the order of their positions.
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
    members
        .iter()
        .find(|member| member.position == position)
        .map(|member| member.relation)
}

/// The stored joins of a table, if they can be read.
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

/// Gives the new set's id.
pub fn add(joins: &JoinModel) -> Result<String> {
    let sql = "INSERT INTO monom_internal.join_sets VALUES (gen_random_uuid(), $1) RETURNING id";
    database::parse(execute(sql, &[Bytes(Some(&file::write(&[], Some(joins))))])?[0][0].as_deref())
}

/// Gives all the tables that share the relation's joins these instead. Gives the new set's id.
pub fn replace(relation: Oid, joins: &JoinModel) -> Result<String> {
    let set = add(joins)?;
    move_members(relation, |_| Some(&set))?;
    Ok(set)
}

/// The id of the relation's set of joins.
pub fn id(relation: Oid) -> Result<Option<String>> {
    tables::text(relation, field::JOIN_SET)
}

/// Gives each table of the relation's set another set or none, and removes the set.
fn move_members<'a>(relation: Oid, new_set: impl Fn(Member) -> Option<&'a str>) -> Result<()> {
    let Some(old_set) = id(relation)? else {
        return Ok(());
    };
    for member in members_of(&old_set, Snapshot::Latest)? {
        tables::set_text(member.relation, field::JOIN_SET, new_set(member))?;
    }
    StoreTable::delete(tables::require("join_sets")?, RowKey::Text(&old_set));
    mapped_copies::remove_needless_at_commit();
    Ok(())
}

/// Removes the joins, among those that the table shares, that `is_dropped` picks by their place
/// and their tables. A table with no join left goes its own way. Gives how many were removed.
pub fn drop_joins(relation: Oid, is_dropped: impl Fn(usize, [Oid; 2]) -> bool) -> Result<usize> {
    let members = members(relation)?;
    let live = |joins: &JoinModel| {
        joins
            .schema()
            .live_edges(|position| member_at(&members, position).is_some())
            .count()
    };
    let (mut joins, mut dropped) = (read(relation)?, 0);
    if let Some(joins) = &mut joins {
        let before = live(joins);
        joins.drop_edges(|edge, positions| {
            match positions.map(|position| member_at(&members, position)) {
                [Some(left), Some(right)] => is_dropped(edge, [left, right]),
                _ => true,
            }
        });
        dropped = before - live(joins);
    }
    let joins = joins.filter(|joins| live(joins) > 0);
    let set = joins.as_ref().map(add).transpose()?;
    move_members(relation, |member| {
        let is_joined = |joins: &JoinModel| joins.joins_table(member.position);
        set.as_deref()
            .filter(|_| joins.as_ref().is_some_and(is_joined))
    })?;
    Ok(dropped)
}
