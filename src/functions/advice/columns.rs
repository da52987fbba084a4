//! The columns and expressions that a table's model lacks, or would lack after default training.

use std::ffi::CString;

use monom_models::limits;
use monom_pipeline::catalog::{DEFAULT_COLUMNS, Table, Types, choose};
use monom_pipeline::context::Context;
use monom_pipeline::database::Database;
use monom_pipeline::options::Options;

use super::statements::{Estimates, Statement};
use super::tables::{self, Trainable};
use crate::functions::reading::AS_CALLER;
use crate::pg::expr::Expr;
use crate::pg::function::is_built_in;
use crate::pg::{Oid, catalog, deparse, subtransaction};
use crate::watch::outline::TableUse;
use crate::watch::shapes::Key;

/// A column or an expression that a misestimated scan filters on.
#[derive(Clone, PartialEq)]
pub struct Wanted {
    name: String,
    kind: Oid,
    is_expression: bool,
    /// Whether it may be run on the table, to see that it fails on no row. A workload's may not.
    may_be_tried: bool,
}

pub struct Widened {
    /// All that the model is to learn.
    pub columns: Vec<String>,
    pub added: Vec<String>,
}

pub fn wanted(statement: &Statement, table_use: &TableUse, table: &Trainable) -> Vec<Wanted> {
    if matches!(statement.estimates, Estimates::Off(off) if !off.blames(table.relation)) {
        return Vec::new();
    }
    let is_watched = statement.key.is_some();
    let mentioned = Oid::from(table_use.relation);
    let column = |&number: &i16| {
        let attribute = catalog::attribute(mentioned, number)?;
        Some(Wanted {
            name: attribute.name,
            kind: attribute.kind,
            is_expression: false,
            may_be_tried: false,
        })
    };
    // A model tries PostgreSQL's own expressions by itself, so those wait until that is seen to fall short.
    let takes_built_in = is_watched && table.status.is_some();
    let expression = |stored: &String| {
        let expression = Expr::restored(&CString::new(stored.as_str()).ok()?);
        let is_built_in = expression.functions().into_iter().all(is_built_in);
        ((takes_built_in || !is_built_in) && is_trusted(expression, table.relation, statement.key))
            .then(|| Wanted {
                name: deparse::expression(expression, mentioned),
                kind: expression.kind(),
                is_expression: true,
                may_be_tried: is_watched,
            })
    };
    // What the expression names may be gone.
    let if_sound = |stored: &String| subtransaction::attempt(|| expression(stored)).ok()?;
    let columns = table_use.columns.iter().filter_map(column);
    columns
        .chain(table_use.expressions.iter().filter_map(if_sound))
        .collect()
}

/// Anyone may have written the statement. Each training finds the expression's names anew, and runs it as
/// the table's owner. So it may name only what is PostgreSQL's own and harmless, and functions that nobody
/// but that owner and superusers can replace, and that its writer may call. The owner will also read its
/// constants among the model's columns.
fn is_trusted(expression: Expr, relation: Oid, writer: Option<Key>) -> bool {
    let role = writer.map_or("'public'".to_owned(), |key| {
        format!("{}::oid", key.user().to_u32())
    });
    let is_secret = writer
        .zip(catalog::owner(relation))
        .is_some_and(|(key, owner)| !key.is_visible_to(owner));
    let is_owners = |function: Oid| {
        let untrusted = AS_CALLER.count(&format!(
            "SELECT count(*) FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace, pg_database, pg_class c, pg_roles r
             WHERE p.oid = {} AND c.oid = {} AND datname = current_database()
               AND r.oid IN (proowner, CASE nspowner WHEN 'pg_database_owner'::regrole THEN datdba ELSE nspowner END)
               AND (NOT rolsuper AND r.oid <> relowner OR has_function_privilege({role}, p.oid, 'EXECUTE') IS NOT TRUE)",
            function.to_u32(),
            relation.to_u32()
        ));
        untrusted.is_ok_and(|count| count == 0)
    };
    let is_allowed = |node: Expr| {
        let users_function = node
            .function_called_by_name()
            .filter(|&function| !is_built_in(function));
        !(is_secret && node.constant().is_some())
            && node.has_built_in_type()
            && users_function.map_or_else(|| node.is_harmless(), is_owners)
    };
    let nodes = expression.nodes().into_iter();
    nodes.filter(|node| !node.is_column()).all(is_allowed)
}

/// `None` if the table's model has all of them that can be learned, or default training would.
pub fn widened(table: &Trainable, wanted: &[Wanted]) -> Option<Widened> {
    let relation = table.relation;
    let learned = table.status.as_ref().map(|status| status.columns());
    let may_lack = |wanted: &Wanted| match &learned {
        Some(learned) => !learned.contains(&wanted.name),
        None => wanted.is_expression || catalog::attributes(relation).len() > DEFAULT_COLUMNS,
    };
    let lacking: Vec<_> = wanted.iter().filter(|wanted| may_lack(wanted)).collect();
    let mut columns = match learned {
        _ if lacking.is_empty() => return None,
        Some(learned) => learned,
        None => chosen(relation, None)?,
    };
    let mut added = Vec::new();
    for name in lacking
        .into_iter()
        .filter_map(|wanted| learnable(relation, wanted))
    {
        if !columns.contains(&name) && columns.len() < limits::COLUMNS {
            columns.push(name.clone());
            added.push(name);
        }
    }
    (!added.is_empty()).then_some(Widened { columns, added })
}

/// Its name, unless training would leave it out or fail on it.
fn learnable(relation: Oid, wanted: &Wanted) -> Option<String> {
    let is_sortable =
        |context: Context<'_>| Types::new(context.database).sortable(wanted.kind.to_u32());
    tables::attempt(&[relation], is_sortable)??;
    match wanted.may_be_tried {
        true => chosen(relation, Some(vec![wanted.name.clone()]))?.pop(),
        false => Some(wanted.name.clone()),
    }
}

/// What training would take with this option.
fn chosen(relation: Oid, columns: Option<Vec<String>>) -> Option<Vec<String>> {
    let options = Options {
        columns,
        ..Options::default()
    };
    tables::attempt(&[relation], |context| {
        let table = Table::describe(context.database, relation.to_u32())?;
        let operands = choose(context.database, &table, &options)?.operands;
        Ok(operands.into_iter().map(|operand| operand.name).collect())
    })
}
