//! The columns and expressions that a table's model lacks, or would lack after default training.

use std::ffi::CString;

use monom_models::limits;
use monom_pipeline::catalog::{DEFAULT_COLUMNS, Table, Types, choose, resolve_columns};
use monom_pipeline::options::Options;

use super::statements::{Estimates, Statement};
use super::tables::{self, Trainable};
use crate::functions::reading::AS_CALLER;
use crate::pg::expr::Expr;
use crate::pg::function::{self, is_built_in};
use crate::pg::{Oid, catalog, deparse, rights, subtransaction};
use crate::watch::outline::TableUse;

/// A column or an expression that a misestimated scan filters on.
#[derive(Clone, PartialEq)]
pub struct Wanted {
    name: String,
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
    let is_watched = match statement.estimates {
        Estimates::Off(off) => {
            let is_part =
                |&scanned: &u32| tables::lineage(scanned.into()).any(|own| own == table.relation);
            if !off.blamed.iter().any(is_part) {
                return Vec::new();
            }
            true
        }
        Estimates::Good | Estimates::Unknown => false,
    };
    let mentioned = Oid::from(table_use.relation);
    let column = |&number: &i16| {
        Some(Wanted {
            name: catalog::attribute(mentioned, number)?.name,
            is_expression: false,
            may_be_tried: false,
        })
    };
    // A model tries PostgreSQL's own expressions by itself, so those wait until that is seen to fall short.
    let takes_built_in = is_watched && table.status.is_some();
    let expression = |stored: &String| {
        let print = || printed(stored, mentioned, takes_built_in);
        Some(Wanted {
            name: subtransaction::attempt(print).ok()??,
            is_expression: true,
            may_be_tried: is_watched,
        })
    };
    let columns = table_use.columns.iter().filter_map(column);
    columns
        .chain(table_use.expressions.iter().filter_map(expression))
        .collect()
}

/// Anyone may have written the statement, and training runs its expression as the table's owner. So each
/// function must be harmless, or be that owner's or a superuser's.
fn printed(stored: &str, relation: Oid, takes_built_in: bool) -> Option<String> {
    let (expression, owner) = (
        Expr::restored(&CString::new(stored).ok()?),
        catalog::owner(relation)?,
    );
    let is_trusted = |function: Oid| {
        !is_built_in(function)
            && function::owner(function)
                .is_some_and(|role| role == owner || rights::is_superuser(role))
    };
    let is_allowed = |node: Expr| match node.called_function() {
        Some(function) if is_trusted(function) => true,
        _ => node.is_column() || node.is_harmless(),
    };
    let is_all_built_in = expression.functions().into_iter().all(is_built_in);
    (expression.nodes().into_iter().all(is_allowed) && (takes_built_in || !is_all_built_in))
        .then(|| deparse::expression(expression, relation))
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

/// Its name as a model would have it.
fn learnable(relation: Oid, wanted: &Wanted) -> Option<String> {
    let name = tables::attempt(&[relation], |context| {
        let name = resolve_columns(
            &AS_CALLER,
            relation.to_u32(),
            std::slice::from_ref(&wanted.name),
        )?
        .pop();
        let table = Table::describe(context.database, relation.to_u32())?;
        let types = &mut Types::new(context.database);
        let operand = name.map(|name| table.operand(context.database, types, &name));
        Ok(operand.transpose()?.flatten().map(|operand| operand.name))
    })??;
    match wanted.may_be_tried {
        true => chosen(relation, Some(vec![name]))?.pop(),
        false => Some(name),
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
