//! Expressions that statements filter on, as candidates for a model to learn.
//!
//! Anyone may have written such a statement. So an advised command gives only a number for the
//! expression, by which the command finds its tree again and judges it once more.

use std::cell::RefCell;
use std::ffi::CString;
use std::hash::BuildHasher;

use monom_pipeline::database::{Database, READ_SETTINGS};
use rustc_hash::FxBuildHasher;

use super::statements;
use super::statements::Statement;
use super::tables::lineage;
use crate::estimate::clause::allow_list::AllowListCheck;
use crate::estimate::fallback::Fallback;
use crate::functions::common::table_reading::{AS_CALLER, resolve_printed};
use crate::pg::backend::{session, subtransaction};
use crate::pg::base::{MemoryContext, memory};
use crate::pg::catalog::function::is_built_in;
use crate::pg::nodes::{Expr, OtherRoles, tree};
use crate::pg::optimizer::deparse;
use crate::pg::{Oid, catalog};
use crate::watch::statements::StatementKey;
use crate::watch::summary::TableUse;

thread_local! {
    /// The expressions in the last advice on a workload, which no other connection knows.
    static OF_LAST_WORKLOAD: RefCell<Vec<Filtered>> = const { RefCell::new(Vec::new()) };
}

/// An expression over one table that a statement filters on.
#[derive(Clone)]
pub struct Filtered {
    /// The table that the statement names, whose column numbers the tree has.
    mentioned: Oid,
    tree: String,
    /// `None` for a workload's statement.
    author: Option<StatementKey>,
}

/// An expression that a table's owner can trust.
#[derive(Clone)]
pub struct Trusted {
    pub number: i64,
    pub sql: String,
    pub kind: Oid,
    pub is_built_in: bool,
    /// Whether giving advice may run it, to see that it fails on no row. Only training runs a workload's.
    pub may_be_run: bool,
}

pub fn of(statement: &Statement, table_use: &TableUse) -> Vec<Filtered> {
    let filtered = |tree: &String| Filtered {
        mentioned: table_use.relation.into(),
        tree: tree.clone(),
        author: statement.key,
    };
    table_use.expressions.iter().map(filtered).collect()
}

fn of_all(statements: &[Statement]) -> Vec<Filtered> {
    let of_statement = |statement: &Statement| -> Vec<_> {
        let tables = statement.summary.tables.iter();
        tables
            .flat_map(|table_use| of(statement, table_use))
            .collect()
    };
    statements.iter().flat_map(of_statement).collect()
}

/// Keeps a workload's expressions for the commands that this connection is about to be advised.
pub fn remember(workload: &[Statement]) {
    OF_LAST_WORKLOAD.set(of_all(workload));
}

/// The expressions with these numbers that the table can still trust.
pub fn find(relation: Oid, numbers: &[i64]) -> Vec<Trusted> {
    if numbers.is_empty() {
        return Vec::new();
    }
    let mut known = of_all(&statements::watched());
    known.extend(OF_LAST_WORKLOAD.with_borrow(Vec::clone));
    known.retain(|filtered| {
        numbers.contains(&filtered.number())
            && lineage(filtered.mentioned).any(|table| table == relation)
    });
    known
        .iter()
        .filter_map(|filtered| filtered.trusted_by(relation))
        .collect()
}

impl Filtered {
    fn number(&self) -> i64 {
        (FxBuildHasher.hash_one((self.mentioned, &self.tree)) >> 1) as i64
    }

    /// `None` unless the owner of `relation`, which is the mentioned table or a parent, can trust it.
    pub fn trusted_by(&self, relation: Oid) -> Option<Trusted> {
        let judge = |memory: MemoryContext| {
            let expression = Expr::deserialise(&CString::new(self.tree.as_str()).ok()?, memory);
            self.admit(relation, &mut AllowListCheck::default(), expression)
                .ok()?;
            Some(Trusted {
                number: self.number(),
                sql: deparse::expression(expression, self.mentioned),
                kind: expression.type_oid(),
                is_built_in: tree::functions(expression).into_iter().all(is_built_in),
                may_be_run: self.author.is_some(),
            })
        };
        // What the expression names may be gone.
        subtransaction::attempt(|| {
            session::with_settings(READ_SETTINGS, || memory::with_current(judge))
        })
        .ok()?
    }

    /// Training runs the expression as the table's owner. So it may have only what is on the allow list, and
    /// functions that nobody but that owner and superusers can replace, and that its author may call. The owner
    /// will also read its constants among the model's columns. Gives the most bytes that the node's value has.
    fn admit(
        &self,
        relation: Oid,
        usage: &mut AllowListCheck,
        node: Expr,
    ) -> Result<f64, Fallback> {
        if node.is_var() {
            return Ok(AllowListCheck::sampled_bytes(node.type_oid()));
        }
        let hides_constants_from_owner = self
            .author
            .zip(catalog::owner(relation))
            .is_some_and(|(key, owner)| !key.is_visible_to(owner));
        if !node.has_built_in_type() || (hides_constants_from_owner && node.constant().is_some()) {
            return Err(Fallback::NotAllowed);
        }
        let admit_part = |usage: &mut AllowListCheck, part: Expr| self.admit(relation, usage, part);
        match node
            .function_called_by_name()
            .filter(|&function| !is_built_in(function))
        {
            Some(function) if self.is_trusted_function(function, relation) => {
                for part in tree::children(node) {
                    admit_part(usage, part)?;
                }
                Ok(AllowListCheck::sampled_bytes(node.type_oid()))
            }
            Some(_) => Err(Fallback::NotAllowed),
            None => usage.admit(node, admit_part),
        }
    }

    fn is_trusted_function(&self, function: Oid, relation: Oid) -> bool {
        let role = self.author.map_or("'public'".to_owned(), |key| {
            format!("{}::oid", key.user().to_u32())
        });
        let untrusted = AS_CALLER.count(&format!(
            "SELECT count(*) FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace, pg_database, pg_class c, pg_roles r
             WHERE p.oid = {} AND c.oid = {} AND datname = current_database()
               AND r.oid IN (proowner, CASE nspowner WHEN 'pg_database_owner'::regrole THEN datdba ELSE nspowner END)
               AND (NOT rolsuper AND r.oid <> relowner OR has_function_privilege({role}, p.oid, 'EXECUTE') IS NOT TRUE)",
            function.to_u32(),
            relation.to_u32()
        ));
        untrusted.is_ok_and(|count| count == 0)
    }
}

impl Trusted {
    /// Its text as training takes it. `None` if that text now leads to another role's object.
    pub fn canonical(&self, relation: Oid) -> Option<String> {
        resolve_printed(relation, &self.sql, OtherRoles::Refused)
    }
}
