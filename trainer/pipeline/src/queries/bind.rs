//! Converts users' statements into queries over ranks. The server evaluates their constants, their names are resolved,
//! and each constant is located in its column's dictionary. The user's text is never executed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use monom_models::limits;
use monom_models::query::{
    self, Alternatives, DictionaryPosition, Gaps, LocatedConstants, Point, Query, Selection,
    ValueSet,
};

use super::names::NameResolver;
use super::select::Select;
use crate::catalog::Operand;
use crate::context::Context;
use crate::database::literal;
use crate::error::Result;
use crate::scan::{LocatedValue, Source, locate_values};
use crate::scope::Scope;
use crate::workload::evaluate::evaluate_constants;
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::{ColumnRef, Condition, Op, Statement};

const PHASE: &str = "reading the workload";

/// A user's query, bound to the tables of a scope.
#[derive(Clone)]
pub struct BoundQuery {
    pub select: Select,
    /// Whether the query counts the same rows at any time and under any settings, so that a count in a file is valid.
    pub is_immutable: bool,
}

/// For each column of one table, the dictionary position of each constant. Values invalid for the type are absent.
type ConstantPositions<'a> = HashMap<usize, HashMap<&'a str, LocatedValue>>;

impl Scope {
    /// Binds each statement to the scope's tables and dictionaries. Returns one result for each statement, in order.
    pub fn bind(
        &self,
        context: Context<'_>,
        statements: &[&Usable<Statement>],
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
            locate_constants(context, &self.tables[table], conditions)
        };
        let positions: Vec<ConstantPositions> = (0..self.tables.len())
            .map(positions_in)
            .collect::<Result<_>>()?;
        context.map(PHASE, &resolved, 256, |bound: &Usable<BoundQuery>| {
            let mut bound = bound.clone()?;
            for scan in &mut bound.select.scans {
                let encoder = Encoder::new(&self.tables[scan.table], &positions[scan.table]);
                scan.query = encoder.query(scan.user_conditions.as_deref().unwrap_or_default())?;
            }
            Ok(bound)
        })
    }
}

/// Has the server locate the constants of `conditions` in their columns' dictionaries.
fn locate_constants<'a>(
    context: Context<'_>,
    source: &Source,
    conditions: impl Iterator<Item = &'a Condition>,
) -> Result<ConstantPositions<'a>> {
    let mut constants: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
    for (column, value) in conditions.flat_map(Condition::comparisons) {
        constants
            .entry(operand_index(source, column))
            .or_default()
            .insert(&value.text);
    }
    let mut positions = ConstantPositions::new();
    for (column, values) in constants {
        let operand = &source.operands[column];
        let valid = valid_values(context, operand, &Vec::from_iter(values))?;
        let dictionary = &source.dictionaries[column];
        let placed = locate_values(context.database, operand, dictionary, &valid)?;
        positions.insert(column, valid.into_iter().zip(placed).collect());
    }
    Ok(positions)
}

/// Returns the index of a column that name resolution has given its operand's exact name.
pub(super) fn operand_index(source: &Source, column: &ColumnRef) -> usize {
    let index = source
        .operands
        .iter()
        .position(|operand| operand.name == column.name);
    index.expect("columns are named before they are encoded")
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
    source: &'a Source,
    known: &'a ConstantPositions<'a>,
    /// The column and dictionary position of each constant seen so far.
    positions: Vec<(usize, DictionaryPosition)>,
    /// Parallel to `positions`: each constant's sort order, which separates constants that fall in the same gap.
    orders: Vec<u64>,
    sets: Vec<ValueSet>,
}

impl<'a> Encoder<'a> {
    fn new(source: &'a Source, known: &'a ConstantPositions<'a>) -> Self {
        Self {
            source,
            known,
            positions: Vec::new(),
            orders: Vec::new(),
            sets: Vec::new(),
        }
    }

    fn query(mut self, written: &[Condition]) -> Usable<Query> {
        let all = query::Condition::And(self.conditions(written)?);
        if all.max_alternatives() > limits::ALTERNATIVES {
            return refuse("it has too many alternatives");
        }
        let points = query::points(&self.positions, |left, right| {
            self.orders[left].cmp(&self.orders[right])
        });
        let select = |column: usize, set: &ValueSet| {
            Selection::new(set, &self.source.marginals[column], self.gaps(column))
        };
        let constants = LocatedConstants {
            points: &points,
            sets: &self.sets,
        };
        Ok(Alternatives::from_conditions([&all], constants).query(select))
    }

    /// Returns how to treat a column's gaps. Only for numbers can a constant's position within a gap be interpolated.
    fn gaps(&self, column: usize) -> Gaps {
        let first = self.source.dictionaries[column].iter().next();
        let is_number = first.is_some_and(|value| value.parse::<f64>().is_ok());
        match is_number && !self.source.operands[column].base_type.is_categorical {
            true => Gaps::Interpolated,
            false => Gaps::NotInterpolated,
        }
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
                column: operand_index(self.source, column),
            },
            Condition::Prefix { column, prefix } => self.prefix(column, prefix)?,
            Condition::And(parts) => query::Condition::And(self.conditions(parts)?),
            Condition::Or(parts) => query::Condition::Or(self.conditions(parts)?),
            Condition::Not(inner) => self.condition(inner)?.negated(),
        })
    }

    fn compare(&mut self, name: &ColumnRef, op: Op, value: &str) -> Usable<query::Condition> {
        let column = operand_index(self.source, name);
        let placed = self.known.get(&column).and_then(|known| known.get(value));
        let placed = placed
            .ok_or_else(|| format!("'{}' is not a value of \"{}\"", excerpt(value), name.name))?;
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
        let column = operand_index(self.source, name);
        let is_text =
            ["text", "character varying"].contains(&&*self.source.operands[column].base_type.name);
        if !is_text || !self.source.marginals[column].is_exact() {
            return refuse(format!(
                "LIKE on \"{}\" cannot be expressed in its ranks",
                name.name
            ));
        }
        let values = self.source.dictionaries[column].iter().enumerate();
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
