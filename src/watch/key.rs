//! What identifies a watched statement, and who may see it.

use std::cell::RefCell;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use super::query_text;
use crate::pg::backend::{privileges, session};
use crate::pg::nodes::SourceText;
use crate::pg::statement::{Query, QueryScope};
use crate::pg::{Oid, catalog};

/// The part of a statement's key that is the same for all roles.
#[derive(Clone, Copy)]
pub struct QueryKey {
    /// The query ID. If the statement reads a temporary table, it is a hash of the normalised text, since the query ID
    /// may be another one each time that the table is created.
    pub id: u64,
    /// A hash of the other relations in FROM clauses and CTEs. It tells apart statements that share a query ID but read
    /// other tables, as in another schema or through a replaced view.
    pub tables: u32,
}

thread_local! {
    /// The [`text_hash`] of recent queries, by query ID.
    static TEXT_HASHES: RefCell<FxHashMap<u64, Option<u64>>> = RefCell::default();
}

const MAX_TEXT_HASHES: usize = 256;

impl QueryKey {
    /// Returns `None` if the query has no query ID.
    pub fn of(query: Query, text: SourceText) -> Option<Self> {
        let id = Some(query.id()).filter(|&id| id != 0)?;
        let of_text = session::has_temporary_schema()
            .then(|| cached_text_hash(query, text))
            .flatten();
        Some(Self {
            id: of_text.unwrap_or(id),
            tables: query
                .tables_hash(|relation| of_text.is_none() || !catalog::is_temporary(relation)),
        })
    }
}

/// Returns a hash of a query's normalised text, if the query reads a temporary table.
fn text_hash(query: Query, text: SourceText) -> Option<u64> {
    let reads_one = |scope: QueryScope| scope.level().relations().any(catalog::is_temporary);
    QueryScope::all(query)
        .any(reads_one)
        .then(|| FxBuildHasher.hash_one(query_text::normalised(text, &[])))
}

fn cached_text_hash(query: Query, text: SourceText) -> Option<u64> {
    TEXT_HASHES
        .with_borrow(|known| known.get(&query.id()).copied())
        .unwrap_or_else(|| {
            let hash = text_hash(query, text);
            TEXT_HASHES.with_borrow_mut(|known| {
                if known.len() == MAX_TEXT_HASHES {
                    known.clear();
                }
                known.insert(query.id(), hash);
            });
            hash
        })
}

/// The backend may be exiting, and have dropped them already.
pub fn forget_text_hashes() {
    let _ = TEXT_HASHES.try_with(|known| known.borrow_mut().clear());
}

#[derive(Clone, Copy, PartialEq, Hash, Serialize, Deserialize)]
pub struct StatementKey {
    /// The two fields of a [`QueryKey`].
    pub query_id: u64,
    pub(super) tables: u32,
    pub(super) database: u32,
    /// The current user, and the user outside any SECURITY DEFINER function.
    pub(super) roles: [u32; 2],
}

impl StatementKey {
    /// Returns the key of a statement that the current user runs.
    pub(super) fn of(query: QueryKey) -> Self {
        Self {
            query_id: query.id,
            tables: query.tables,
            database: session::database().to_u32(),
            roles: privileges::current_and_outer_user().map(Oid::to_u32),
        }
    }

    pub(super) fn query(self) -> QueryKey {
        let (id, tables) = (self.query_id, self.tables);
        QueryKey { id, tables }
    }

    /// Returns the hash that picks the statement's bucket, and by which its cached plans are invalidated.
    pub(super) fn hash_value(self) -> u32 {
        // Zero would invalidate every plan.
        (FxBuildHasher.hash_one(self) as u32).max(1)
    }

    /// Whether the statement is in another role's SECURITY DEFINER function, whose cached plans serve all callers.
    pub(super) fn is_in_security_definer(self) -> bool {
        self.roles[0] != self.roles[1]
    }

    /// Returns the role whose privileges the statement runs with.
    pub fn user(self) -> Oid {
        self.roles[0].into()
    }

    /// Returns the role that called any enclosing SECURITY DEFINER function.
    pub(super) fn outer_user(self) -> Oid {
        self.roles[1].into()
    }

    /// Whether the current user may see the statement's text, constants and rows.
    pub fn is_visible(self) -> bool {
        self.is_visible_to(privileges::current_user())
    }

    pub fn is_visible_to(self, viewer: Oid) -> bool {
        let is_own = |role: u32| privileges::has_privs_of_role(viewer, role.into());
        self.roles.into_iter().all(is_own) || privileges::reads_all_statistics(viewer)
    }
}
