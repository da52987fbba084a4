//! The stored sets of joins, each of which several tables share.

use monom_models::file::{self, ModelFile};
use monom_models::join::JoinModel;
use monom_pipeline::database::{self, Record};
use monom_pipeline::error::Result;

use super::tables::{self, execute};
use crate::pg::Oid;
use crate::pg::spi::Parameter::{Bytes, Relation, Text};

/// A table at its place in a join model.
#[derive(Clone, Copy)]
pub struct Member {
    pub position: usize,
    pub relation: Oid,
}

/// The tables that share the relation's join model, itself included; none if it has no joins.
pub fn members(relation: Oid) -> Result<Vec<Member>> {
    let sql = "SELECT other.join_position, other.relation::oid
               FROM monom_internal.models asked JOIN monom_internal.models other USING (join_set)
               WHERE asked.relation = $1 AND EXISTS (SELECT FROM pg_class WHERE oid = other.relation) ORDER BY 1";
    let member = |record: &Record| {
        Ok(Member {
            position: database::parse(record[0].as_deref())?,
            relation: Oid::from_u32(database::parse(record[1].as_deref())?),
        })
    };
    execute(sql, &[Relation(relation)])?
        .iter()
        .map(member)
        .collect()
}

pub fn member_at(members: &[Member], position: usize) -> Option<Oid> {
    members
        .iter()
        .find(|member| member.position == position)
        .map(|member| member.relation)
}

/// The stored joins of a table, if they can be read.
pub fn read(relation: Oid) -> Result<Option<JoinModel>> {
    let sql = "SELECT s.model FROM monom_internal.models m JOIN monom_internal.join_sets s ON s.id = m.join_set WHERE relation = $1";
    Ok(tables::bytes(sql, relation)?.and_then(|bytes| ModelFile::from_bytes(&bytes).ok()?.joins))
}

/// Gives the new set's id.
pub fn add(joins: &JoinModel) -> Result<String> {
    let sql = "INSERT INTO monom_internal.join_sets VALUES (gen_random_uuid(), $1) RETURNING id";
    database::parse(execute(sql, &[Bytes(Some(&file::write(&[], Some(joins))))])?[0][0].as_deref())
}

/// Gives all the tables that share the relation's joins these instead. Gives the new set's id.
pub fn replace(relation: Oid, joins: &JoinModel) -> Result<String> {
    let set = add(joins)?;
    let sql = "UPDATE monom_internal.models SET join_set = $2
               WHERE join_set = (SELECT join_set FROM monom_internal.models WHERE relation = $1)";
    execute(sql, &[Relation(relation), Text(Some(&set))]).map(|_| set)
}

/// The id of the relation's set of joins.
pub fn id(relation: Oid) -> Result<Option<String>> {
    let sql = "SELECT join_set FROM monom_internal.models WHERE relation = $1";
    Ok(execute(sql, &[Relation(relation)])?
        .concat()
        .pop()
        .flatten())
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
    for member in &members {
        let is_joined = joins
            .as_ref()
            .is_some_and(|joins| joins.joins_table(member.position));
        let parameters = [
            Relation(member.relation),
            Text(set.as_deref().filter(|_| is_joined)),
        ];
        execute(
            "UPDATE monom_internal.models SET join_set = $2 WHERE relation = $1",
            &parameters,
        )?;
    }
    tables::sweep().map(|()| dropped)
}
