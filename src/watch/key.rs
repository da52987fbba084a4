//! What identifies a watched statement, and who may see it.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use crate::pg::Oid;
use crate::pg::backend::{privileges, session};

#[derive(Clone, Copy, PartialEq, Hash, Serialize, Deserialize)]
pub struct StatementKey {
    pub query_id: u64,
    /// The query's [`tables_hash`](crate::pg::statement::Query::tables_hash).
    pub tables: u32,
    pub(super) database: u32,
    /// The current user, and the user outside any SECURITY DEFINER function.
    pub(super) roles: [u32; 2],
}

impl StatementKey {
    /// Returns the key of a statement that the current user runs, or `None` if it has no query ID.
    pub fn of(query_id: u64, tables: u32) -> Option<Self> {
        (query_id != 0).then(|| Self {
            query_id,
            tables,
            database: session::database().to_u32(),
            roles: privileges::current_and_outer_user().map(Oid::to_u32),
        })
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
