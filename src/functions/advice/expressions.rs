//! Decides which of the expressions that statements filter on are safe for a model to learn.
//!
//! Anyone may have written such a statement. So an advised command holds only an ID for each expression, by which it
//! finds the tree again and checks it once more.

use std::cell::RefCell;
use std::ffi::CString;
use std::hash::BuildHasher;

use monom_pipeline::database::{Database, READ_SETTINGS};
use rustc_hash::FxBuildHasher;

use super::statements::{self, Statement};
use crate::estimate::clause::allow_list::AllowListCheck;
use crate::estimate::fallback::Fallback;
use crate::functions::common::table_reading::{AS_CALLER, resolve_printed};
use crate::pg::backend::{guc, subtransaction};
use crate::pg::base::{MemoryContext, memory};
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::self_and_ancestors;
use crate::pg::nodes::{Expr, OtherRoles, tree};
use crate::pg::{Oid, catalog};
use crate::watch::statements::StatementKey;
use crate::watch::summary::TableUse;

thread_local! {
    /// The expressions of the last workload that this backend gave advice on, or of the worker's statements.
    static LAST_WORKLOAD: RefCell<Vec<FilterExpression>> = const { RefCell::new(Vec::new()) };
}

/// An unchecked expression over one table that a statement filters on.
#[derive(Clone)]
pub struct FilterExpression {
    /// The table that the statement names, whose `attnum`s the tree has.
    table: Oid,
    tree: String,
    /// The watched statement, which identifies the author. `None` for a workload's statement.
    author: Option<StatementKey>,
}

/// An expression that a table's owner can safely evaluate and store.
pub struct TrustedExpression {
    pub id: i64,
    pub sql: String,
    pub type_oid: Oid,
    pub is_built_in: bool,
    /// Whether `monom_advise` may run the expression to see that it fails on no row. Only training runs a workload's.
    pub may_be_run: bool,
}

fn of_all(statements: &[Statement]) -> Vec<FilterExpression> {
    let mut all = Vec::new();
    for statement in statements {
        let tables = statement.summary.tables.iter();
        all.extend(tables.flat_map(|used| FilterExpression::of(statement, used)));
    }
    all
}

/// Keeps some statements' expressions, so that the trainings advised to this backend can find them.
pub fn remember(workload: &[Statement]) {
    LAST_WORKLOAD.set(of_all(workload));
}

/// Returns the expressions with these IDs that are over the table or its partitions, and that it can still trust.
pub fn find(relation: Oid, ids: &[i64]) -> Vec<TrustedExpression> {
    if ids.is_empty() {
        return Vec::new();
    }
    let mut known = of_all(&statements::watched());
    known.extend(LAST_WORKLOAD.with_borrow(Vec::clone));
    known.retain(|found| ids.contains(&found.id()));
    known.retain(|found| self_and_ancestors(found.table).any(|oid| oid == relation));
    Vec::from_iter(known.iter().filter_map(|found| found.trusted_by(relation)))
}

impl FilterExpression {
    pub fn of(statement: &Statement, used: &TableUse) -> impl Iterator<Item = Self> {
        used.expressions.iter().map(|tree| Self {
            table: used.relation.into(),
            tree: tree.clone(),
            author: statement.key,
        })
    }

    fn id(&self) -> i64 {
        (FxBuildHasher.hash_one((self.table, &self.tree)) >> 1) as i64
    }

    /// Deparses the expression if the owner of `relation`, which is its table or an ancestor, can trust it.
    pub fn trusted_by(&self, relation: Oid) -> Option<TrustedExpression> {
        let check = |memory: MemoryContext| {
            let expr = Expr::deserialise(&CString::new(self.tree.as_str()).ok()?, memory);
            let mut allow_list = AllowListCheck::default();
            self.admit(relation, &mut allow_list, expr).ok()?;
            Some(TrustedExpression {
                id: self.id(),
                sql: expr.deparse(self.table),
                type_oid: expr.type_oid(),
                is_built_in: tree::functions(expr).into_iter().all(is_built_in),
                may_be_run: self.author.is_some(),
            })
        };
        // An object that the expression refers to may have been dropped, which raises an error.
        let work = || guc::with_settings(READ_SETTINGS, || memory::with_current(check));
        subtransaction::attempt(work).ok()?
    }

    /// Checks a node and its children, and returns an upper bound on the bytes of its value.
    ///
    /// Training runs the expression as the table's owner, so it may use only the allow list and trusted functions. The
    /// owner will see its constants among the model's columns, so must be allowed to see the author's statement.
    fn admit(&self, relation: Oid, list: &mut AllowListCheck, node: Expr) -> Result<f64, Fallback> {
        if node.is_var() {
            return Ok(AllowListCheck::sampled_bytes(node.type_oid()));
        }
        let roles = self.author.zip(catalog::owner(relation));
        let is_private = roles.is_some_and(|(author, owner)| !author.is_visible_to(owner));
        if !node.has_built_in_type() || (is_private && node.constant().is_some()) {
            return Err(Fallback::NotAllowed);
        }
        let admit_child =
            |list: &mut AllowListCheck, child: Expr| self.admit(relation, list, child);
        let called = node.function_called_by_name();
        let Some(function) = called.filter(|&function| !is_built_in(function)) else {
            return list.admit(node, admit_child);
        };
        if !self.is_trusted_function(function.to_u32(), relation.to_u32()) {
            return Err(Fallback::NotAllowed);
        }
        for child in tree::children(node) {
            admit_child(list, child)?;
        }
        Ok(AllowListCheck::sampled_bytes(node.type_oid()))
    }

    /// Whether only the table's owner and superusers own the function and its schema, and so can replace it, and the
    /// author may call it. For a workload, whose author is unknown, everyone must be able to.
    fn is_trusted_function(&self, function: u32, table: u32) -> bool {
        let role = match self.author {
            Some(author) => format!("{}::oid", author.user().to_u32()),
            None => "'public'".to_owned(),
        };
        let untrusted = AS_CALLER.count(&format!(
            "SELECT count(*) FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace, pg_database, pg_class c, pg_roles r
             WHERE p.oid = {function} AND c.oid = {table} AND datname = current_database()
               AND r.oid IN (proowner, CASE nspowner WHEN 'pg_database_owner'::regrole THEN datdba ELSE nspowner END)
               AND (NOT rolsuper AND r.oid <> relowner OR has_function_privilege({role}, p.oid, 'EXECUTE') IS NOT TRUE)"
        ));
        untrusted.is_ok_and(|count| count == 0)
    }
}

impl TrustedExpression {
    /// Returns the text in the form that training takes, unless it now resolves to another role's object.
    pub fn canonical(&self, relation: Oid) -> Option<String> {
        resolve_printed(relation, &self.sql, OtherRoles::Refused)
    }
}
