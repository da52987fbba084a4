//! Converts users' statements into queries over ranks. The server evaluates their constants, their names are resolved,
//! and each constant is located in its column's dictionary. The user's text is never executed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use monom_models::limits;
use monom_models::query::{
    self, Alternatives, DictionaryPosition, LocatedConstants, Point, Query, Selection, ValueSet,
};

use super::names::NameResolver;
use super::schema::{LearnedSchema, LearnedTable};
use super::select::Select;
use crate::catalog::Operand;
use crate::context::Context;
use crate::database::literal;
use crate::error::Result;
use crate::scan::{LocatedValue, locate_values};
use crate::scope::Scope;
use crate::workload::evaluate::evaluate_constants;
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::{ColumnRef, Condition, Op, Statement};

const PHASE: &str = "reading the workload";

/// A user's query, bound to the tables of a schema.
#[derive(Clone)]
pub struct BoundQuery {
    pub select: Select,
    /// Whether the query counts the same rows at any time and under any settings, so that a count in a file is valid.
    pub is_immutable: bool,
}

/// For each column of one table, the dictionary position of each constant. Values invalid for the type are absent.
type ConstantPositions<'a> = HashMap<usize, HashMap<&'a str, LocatedValue>>;

/// Locates values in the dictionary of a column, given the indexes of its table and of itself. It omits the values that
/// the column's type does not accept.
pub type Locate<'a> =
    dyn for<'v> Fn(usize, usize, &[&'v str]) -> Result<HashMap<&'v str, LocatedValue>> + 'a;

impl Scope {
    /// Binds each statement to the scope's tables, with the server to locate its constants.
    pub fn bind(
        &self,
        context: Context<'_>,
        statements: &[&Usable<Statement>],
    ) -> Result<Vec<Usable<BoundQuery>>> {
        LearnedSchema::of_scope(self).bind(context, statements, &|table, column, values| {
            let source = &self.tables[table];
            let (operand, dictionary) = (&source.operands[column], &source.dictionaries[column]);
            let valid = valid_values(context, operand, values)?;
            let located = locate_values(context.database, operand, dictionary, &valid)?;
            Ok(valid.into_iter().zip(located).collect())
        })
    }
}

impl LearnedSchema {
    /// Binds each statement to the tables and dictionaries. Returns one result for each statement, in order.
    pub fn bind(
        &self,
        context: Context<'_>,
        statements: &[&Usable<Statement>],
        locate: &Locate<'_>,
    ) -> Result<Vec<Usable<BoundQuery>>> {
        let type_of = |statement: &Statement, column: &ColumnRef| {
            NameResolver::new(self, statement)?.type_of(column)
        };
        let evaluated =
            evaluate_constants(context.database, context.monitor, statements, &type_of)?;
        let resolved = context.map(PHASE, &evaluated, 256, |evaluated| {
            let evaluated = evaluated.as_ref().map_err(String::clone)?;
            Ok(BoundQuery {
                select: NameResolver::new(self, &evaluated.statement)?.select()?,
                is_immutable: evaluated.is_immutable,
            })
        })?;
        let positions_in = |table: usize| {
            let scans = resolved
                .iter()
                .flatten()
                .flat_map(|bound| &bound.select.scans);
            let conditions = scans
                .filter(|scan| scan.table == table)
                .flat_map(|scan| scan.user_conditions.iter().flatten());
            let constants = constants_by_column(&self.tables[table], conditions).into_iter();
            let located =
                |(column, values)| Ok((column, locate(table, column, &Vec::from_iter(values))?));
            constants.map(located).collect()
        };
        let positions: Vec<ConstantPositions> = (0..self.tables.len())
            .map(positions_in)
            .collect::<Result<_>>()?;
        context.map(PHASE, &resolved, 256, |bound: &Usable<BoundQuery>| {
            let mut bound = bound.clone()?;
            for scan in &mut bound.select.scans {
                let mut encoder = Encoder::new(&self.tables[scan.table], &positions[scan.table]);
                scan.query = encoder.query(scan.user_conditions.as_deref().unwrap_or_default())?;
                scan.has_constant_in_gap = encoder.has_constant_in_gap();
            }
            Ok(bound)
        })
    }
}

/// Returns the distinct constants that `conditions` compare with each of the table's columns.
fn constants_by_column<'a>(
    table: &LearnedTable,
    conditions: impl Iterator<Item = &'a Condition>,
) -> BTreeMap<usize, BTreeSet<&'a str>> {
    let mut constants: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
    for (column, value) in conditions.flat_map(Condition::comparisons) {
        constants
            .entry(table.column_index(column))
            .or_default()
            .insert(&value.text);
    }
    constants
}

/// Returns the values that the column's type accepts, bisecting the list when the server rejects it.
fn valid_values<'a>(
    context: Context<'_>,
    operand: &Operand,
    values: &[&'a str],
) -> Result<Vec<&'a str>> {
    context.monitor.progress(PHASE, 0, 1)?;
    let listed: Vec<String> = values.iter().map(|value| literal(value)).collect();
    let type_name = operand.constant_type(values.iter().copied());
    let sql = format!(
        "SELECT count(value::{type_name}) FROM unnest(ARRAY[{}]::text[]) value",
        listed.join(", ")
    );
    match values {
        _ if !sql.contains('\0') && context.database.attempt(&sql)?.is_ok() => Ok(values.to_vec()),
        [] | [_] => Ok(Vec::new()),
        _ => {
            let (left, right) = values.split_at(values.len() / 2);
            let mut valid = valid_values(context, operand, left)?;
            valid.extend(valid_values(context, operand, right)?);
            Ok(valid)
        }
    }
}

/// Converts one scan's conditions into a query over ranks.
struct Encoder<'a> {
    table: &'a LearnedTable,
    known: &'a ConstantPositions<'a>,
    /// The column and dictionary position of each constant seen so far.
    positions: Vec<(usize, DictionaryPosition)>,
    /// Parallel to `positions`: each constant's sort order, which separates constants that fall in the same gap.
    orders: Vec<u64>,
    sets: Vec<ValueSet>,
}

impl<'a> Encoder<'a> {
    fn new(table: &'a LearnedTable, known: &'a ConstantPositions<'a>) -> Self {
        Self {
            table,
            known,
            positions: Vec::new(),
            orders: Vec::new(),
            sets: Vec::new(),
        }
    }

    fn query(&mut self, written: &[Condition]) -> Usable<Query> {
        let all = query::Condition::And(self.conditions(written)?);
        if all.max_alternatives() > limits::ALTERNATIVES {
            return refuse("it has too many alternatives");
        }
        let points = query::points(&self.positions, |left, right| {
            self.orders[left].cmp(&self.orders[right])
        });
        let select = |column: usize, set: &ValueSet| {
            let learned = &self.table.columns[column];
            Selection::new(set, &learned.marginal, learned.gaps)
        };
        let constants = LocatedConstants {
            points: &points,
            sets: &self.sets,
        };
        Ok(Alternatives::from_conditions([&all], constants).query(select))
    }

    /// Whether a constant seen so far lies in a gap that holds rows.
    fn has_constant_in_gap(&self) -> bool {
        self.positions.iter().any(|&(column, position)| {
            let rows_in = |gap: usize| {
                self.table.columns[column]
                    .marginal
                    .count(query::gap_rank(gap))
            };
            matches!(position, DictionaryPosition::Gap { index, .. } if rows_in(index) > 0)
        })
    }

    fn conditions(&mut self, written: &[Condition]) -> Usable<Vec<query::Condition>> {
        written
            .iter()
            .map(|condition| self.condition(condition))
            .collect()
    }

    fn condition(&mut self, written: &Condition) -> Usable<query::Condition> {
        Ok(match written {
            Condition::Compare { column, op, value } => self.compare(column, *op, &value.text)?,
            Condition::NotDistinct { column, value } => {
                query::Condition::IsTrue(Box::new(self.compare(column, Op::Eq, &value.text)?))
            }
            Condition::IsNull { column } => query::Condition::IsNull {
                column: self.table.column_index(column),
            },
            Condition::Prefix { column, prefix } => self.prefix(column, prefix)?,
            Condition::And(parts) => query::Condition::And(self.conditions(parts)?),
            Condition::Or(parts) => query::Condition::Or(self.conditions(parts)?),
            Condition::Not(inner) => self.condition(inner)?.negated(),
        })
    }

    fn compare(&mut self, name: &ColumnRef, op: Op, value: &str) -> Usable<query::Condition> {
        let column = self.table.column_index(name);
        let placed = self.known.get(&column).and_then(|known| known.get(value));
        let placed = placed.ok_or_else(|| {
            format!(
                "'{}' cannot be read as a value of \"{}\"",
                excerpt(value),
                name.name
            )
        })?;
        self.positions.push((column, placed.position));
        self.orders.push(placed.order);
        Ok(query::Condition::Compare {
            column,
            op,
            point: self.positions.len() - 1,
        })
    }

    /// Converts a LIKE prefix into the set of matching dictionary values. A prefix is not a range in most collations,
    /// so the dictionary must hold every value of the column.
    fn prefix(&mut self, name: &ColumnRef, prefix: &str) -> Usable<query::Condition> {
        let column = self.table.column_index(name);
        let learned = &self.table.columns[column];
        let is_text = ["text", "character varying"].contains(&&*learned.column.type_name);
        if !is_text || !learned.marginal.is_exact() {
            return refuse(format!(
                "LIKE on \"{}\" cannot be expressed in its ranks",
                name.name
            ));
        }
        let values = learned.dictionary.iter().enumerate();
        let matching = values.filter(|(_, value)| value.starts_with(prefix));
        self.sets.push(ValueSet::any_of(
            matching.map(|(index, _)| Point::value(index)),
        ));
        Ok(query::Condition::InSet {
            column,
            set: self.sets.len() - 1,
        })
    }
}
