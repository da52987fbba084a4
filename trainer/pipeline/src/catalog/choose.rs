//! Chooses which of a table's columns and expressions to learn.

use std::collections::BTreeMap;

use super::json_fields::common_fields;
use super::operand::Operand;
use super::resolve::rejection_reason;
use super::table::Table;
use super::types::TypeCache;
use super::workload_expressions::workload_expressions;
use crate::database::Database;
use crate::error::{Cause, Error, Result};
use crate::options::Options;

/// The most columns and expressions that are learned when the user names none.
const DEFAULT_COLUMNS: usize = 32;
/// A column whose average value is wider than this is taken to hold documents, which queries do not compare.
const MAX_AVERAGE_BYTES: f64 = 256.0;
const WIDTH_SAMPLE_ROWS: usize = 1000;

/// The columns and expressions to learn.
pub struct ChosenColumns {
    pub operands: Vec<Operand>,
    /// One notice for each reason why some candidates were omitted.
    pub notices: Vec<String>,
}

/// Why a candidate is not learned. Notices are reported in the order of these variants.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Omission {
    Untrusted,
    Refused(String),
    Failing,
    Unsortable,
    Wide,
    Surplus,
}

impl Omission {
    fn reason(self) -> String {
        match self {
            Self::Untrusted => {
                "expressions are not learned when tables of several owners are joined".to_owned()
            }
            Self::Refused(why) => why,
            Self::Failing => "it cannot be computed from the columns of every row".to_owned(),
            Self::Unsortable => "the type has no order that can be learned".to_owned(),
            Self::Wide => format!(
                "values average over {MAX_AVERAGE_BYTES} bytes; name them in \"columns\" to learn them"
            ),
            Self::Surplus => {
                format!("only {DEFAULT_COLUMNS} are learned unless they are named in \"columns\"")
            }
        }
    }
}

/// Chooses the columns that the options name. If they name none, chooses the first `DEFAULT_COLUMNS` candidates that
/// can be learned, and fills any remaining slots with common JSON fields.
pub fn choose(database: &dyn Database, table: &Table, options: &Options) -> Result<ChosenColumns> {
    let named = options.columns.as_deref();
    let candidates = match named {
        Some(named) => named.to_vec(),
        None => default_candidates(database, table, options)?,
    };
    let mut types = TypeCache::new(database);
    let mut operands: Vec<Operand> = Vec::new();
    let mut omitted: BTreeMap<Omission, Vec<String>> = BTreeMap::new();
    for name in candidates {
        let is_expression = table.attribute(&name).is_err();
        let omission = if is_expression && !database.runs_expressions() {
            Omission::Untrusted
        } else if named.is_none() && operands.len() == DEFAULT_COLUMNS {
            Omission::Surplus
        } else if is_expression
            && named.is_none()
            && let Some(why) = rejection_reason(database, table.oid, &name)?
        {
            Omission::Refused(why)
        } else if is_expression && let Some(why) = table.evaluation_error(database, &name)? {
            if named.is_some() {
                return Err(Error::bad_input(format!("cannot learn \"{name}\": {why}"))
                    .hint("Name an expression that can be computed for every row."));
            }
            Omission::Failing
        } else {
            match table.operand(database, &mut types, &name)? {
                None => Omission::Unsortable,
                Some(operand) if named.is_none() && is_wide(database, table, &operand)? => {
                    Omission::Wide
                }
                Some(operand) => {
                    operands.push(operand);
                    continue;
                }
            }
        };
        omitted.entry(omission).or_default().push(name);
    }
    if named.is_none() && database.runs_expressions() {
        add_json_fields(database, table, &mut types, &mut operands)?;
    }
    let notice = |(omission, names): (Omission, Vec<String>)| {
        format!(
            "left out \"{}\" of \"{}\": {}",
            names.join("\", \""),
            table.name.name,
            omission.reason()
        )
    };
    let notices: Vec<String> = omitted.into_iter().map(notice).collect();
    if operands.is_empty() {
        let detail = match notices.as_slice() {
            [] => "It has no columns.".to_owned(),
            reasons => format!("It has no usable column: {}.", reasons.join("; ")),
        };
        return Err(table.refusal(
            Cause::WrongKind,
            detail,
            "Name sortable columns or expressions in \"columns\".",
        ));
    }
    // Sort into the table's column order, so that adding an index does not change the model.
    operands.sort_by_key(|operand| {
        let mut attributes = table.attributes.iter();
        let index = attributes.position(|attribute| attribute.name == operand.name);
        index.unwrap_or(usize::MAX)
    });
    Ok(ChosenColumns { operands, notices })
}

/// Returns what [`choose`] would pick by default if the table had only the `allowed` columns and those of its partition
/// keys. This includes index expressions over those columns, and their JSON fields.
pub fn choose_among(
    database: &dyn Database,
    table: &Table,
    allowed: &[String],
) -> Result<Vec<String>> {
    let keys = table.partition_key_columns(database)?;
    let mut narrowed = table.clone();
    narrowed
        .attributes
        .retain(|attribute| allowed.contains(&attribute.name) || keys.contains(&attribute.name));
    let names = match choose(database, &narrowed, &Options::default()) {
        Ok(chosen) => chosen.operands.into_iter().map(|operand| operand.name),
        Err(error) if error.cause == Cause::WrongKind => return Ok(Vec::new()),
        Err(error) => return Err(error),
    };
    Ok(names.collect())
}

/// Appends the table's common JSON fields to `operands`, up to `DEFAULT_COLUMNS` in all.
fn add_json_fields(
    database: &dyn Database,
    table: &Table,
    types: &mut TypeCache<'_>,
    operands: &mut Vec<Operand>,
) -> Result<()> {
    for field in common_fields(database, table)? {
        let name = &field.expression;
        if operands.len() < DEFAULT_COLUMNS
            && operands.iter().all(|operand| operand.name != *name)
            && !(field.may_fail && table.evaluation_error(database, name)?.is_some())
        {
            operands.extend(table.operand(database, types, name)?);
        }
    }
    Ok(())
}

/// Returns the candidates in order of preference: expressions of indexes, extended statistics, the partition key and
/// the workload; then key columns; then the other columns.
fn default_candidates(
    database: &dyn Database,
    table: &Table,
    options: &Options,
) -> Result<Vec<String>> {
    let mut attributes: Vec<_> = table.attributes.iter().collect();
    attributes.sort_by_key(|attribute| !attribute.is_key);
    let mut candidates = table.expressions(database)?;
    if let Some(workload) = &options.workload
        && database.runs_expressions()
    {
        let mut used = workload_expressions(database, table, workload)?;
        used.retain(|expression| !candidates.contains(expression));
        candidates.extend(used);
    }
    candidates.extend(attributes.iter().map(|attribute| attribute.name.clone()));
    Ok(candidates)
}

/// Whether the operand's values in the table's first rows average over `MAX_AVERAGE_BYTES`. Values are printed by
/// `format`, which calls the type's output function, whereas a cast to text could run any role's code.
fn is_wide(database: &dyn Database, table: &Table, operand: &Operand) -> Result<bool> {
    let wide = database.count(&format!(
        "SELECT (coalesce(avg(octet_length(rtrim(format('%s', value)))) FILTER (WHERE num_nonnulls(value) = 1), 0) > {MAX_AVERAGE_BYTES})::integer
         FROM (SELECT {} AS value, ctid FROM {} LIMIT {WIDTH_SAMPLE_ROWS}) first",
        operand.sql(None),
        table.sql()
    ))?;
    Ok(wide == 1)
}
