//! The user's statements as queries in ranks: the server evaluates their constants, their names are
//! matched, and the constants are placed among each column's values. No text of theirs is ever run.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use monom_models::limits;
use monom_models::query::{
    self, Alternatives, Constants, Gaps, Place, Point, Query, Selection, ValueSet,
};

use super::names::Names;
use super::select::Select;
use crate::catalog::Operand;
use crate::context::Context;
use crate::database::literal;
use crate::error::Result;
use crate::scan::{Placed, Source, place};
use crate::scope::Scope;
use crate::workload::evaluate::{Plain, plain_statements};
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::{ColumnRef, Condition, Statement};

const PHASE: &str = "reading the workload";

/// A user's query on the tables of a scope.
#[derive(Clone)]
pub struct Bound {
    pub select: Select,
    /// Whether a count that was made at another time, or under other settings, is a count of this query.
    pub is_fixed: bool,
}

/// For each column of one table, where its constants lie. A value that its type refuses is absent.
type Places<'a> = HashMap<usize, HashMap<&'a str, Placed>>;

impl Scope {
    /// Gives a result for each statement, in order.
    pub fn bind(
        &self,
        context: Context<'_>,
        statements: &[&Usable<Statement>],
    ) -> Result<Vec<Usable<Bound>>> {
        let type_of = |statement: &Statement, column: &ColumnRef| {
            Names::new(self, statement)?.type_of(column)
        };
        let plain = plain_statements(context.database, context.monitor, statements, &type_of)?;
        let named = context.map(PHASE, &plain, 256, |plain| {
            let Plain {
                statement,
                is_fixed,
            } = plain.as_ref().map_err(String::clone)?;
            Ok(Bound {
                select: Names::new(self, statement)?.select()?,
                is_fixed: *is_fixed,
            })
        })?;
        let places_in = |table: usize| {
            let scans = named.iter().flatten().flat_map(|bound| &bound.select.scans);
            let conditions = scans
                .filter(|scan| scan.table == table)
                .flat_map(|scan| scan.written.iter().flatten());
            place_constants(context, &self.tables[table], conditions)
        };
        let places: Vec<Places> = (0..self.tables.len())
            .map(places_in)
            .collect::<Result<_>>()?;
        context.map(PHASE, &named, 256, |bound: &Usable<Bound>| {
            let mut bound = bound.clone()?;
            for scan in &mut bound.select.scans {
                let encoder = Encoder::new(&self.tables[scan.table], &places[scan.table]);
                scan.query = encoder.query(scan.written.as_deref().unwrap_or_default())?;
            }
            Ok(bound)
        })
    }
}

fn place_constants<'a>(
    context: Context<'_>,
    source: &Source,
    conditions: impl Iterator<Item = &'a Condition>,
) -> Result<Places<'a>> {
    let mut constants: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
    for (column, value) in conditions.flat_map(Condition::comparisons) {
        constants
            .entry(index_of(source, column))
            .or_default()
            .insert(&value.text);
    }
    let mut places = Places::new();
    for (column, values) in constants {
        let operand = &source.operands[column];
        let valid = valid_values(context, operand, &Vec::from_iter(values))?;
        let placed = place(
            context.database,
            operand,
            &source.dictionaries[column],
            &valid,
        )?;
        places.insert(column, valid.into_iter().zip(placed).collect());
    }
    Ok(places)
}

fn index_of(source: &Source, column: &ColumnRef) -> usize {
    let index = source
        .operands
        .iter()
        .position(|operand| operand.name == column.name);
    index.expect("columns are named before they are encoded")
}

/// Those that the column's type accepts, found by halving.
fn valid_values<'a>(
    context: Context<'_>,
    operand: &Operand,
    values: &[&'a str],
) -> Result<Vec<&'a str>> {
    context.monitor.progress(PHASE, 0, 1)?;
    let listed: Vec<String> = values.iter().map(|value| literal(value)).collect();
    let kind = operand.constant_type(values.iter().copied());
    let sql = format!(
        "SELECT count(value::{kind}) FROM unnest(ARRAY[{}]::text[]) value",
        listed.join(", ")
    );
    match values {
        _ if !sql.contains('\0') && context.database.attempt(&sql)?.is_ok() => Ok(values.to_vec()),
        [] | [_] => Ok(Vec::new()),
        _ => {
            let (left, right) = values.split_at(values.len() / 2);
            Ok([
                valid_values(context, operand, left)?,
                valid_values(context, operand, right)?,
            ]
            .concat())
        }
    }
}

/// Turns one scan's conditions into a query in ranks.
struct Encoder<'a> {
    source: &'a Source,
    known: &'a Places<'a>,
    /// The column and the place of each constant met so far.
    places: Vec<(usize, Place)>,
    /// Beside each of those, what tells apart the constants that share a gap.
    orders: Vec<u64>,
    sets: Vec<ValueSet>,
}

impl<'a> Encoder<'a> {
    fn new(source: &'a Source, known: &'a Places<'a>) -> Self {
        Self {
            source,
            known,
            places: Vec::new(),
            orders: Vec::new(),
            sets: Vec::new(),
        }
    }

    fn query(mut self, written: &[Condition]) -> Usable<Query> {
        let all = query::Condition::And(self.conditions(written)?);
        if all.breadth() > limits::ALTERNATIVES {
            return refuse("it has too many alternatives");
        }
        let points = query::points(&self.places, |left, right| {
            self.orders[left].cmp(&self.orders[right])
        });
        let select = |column: usize, set: &ValueSet| {
            Selection::new(set, &self.source.marginals[column], self.gaps(column))
        };
        Ok(Alternatives::of(
            [&all],
            Constants {
                points: &points,
                sets: &self.sets,
            },
        )
        .query(select))
    }

    /// Only between numbers is it known how far into a gap a constant lies.
    fn gaps(&self, column: usize) -> Gaps {
        let first = self.source.dictionaries[column].iter().next();
        let is_number = first.is_some_and(|value| value.parse::<f64>().is_ok());
        match is_number && !self.source.operands[column].kind.is_categorical {
            true => Gaps::Measured,
            false => Gaps::Opaque,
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
            Condition::Compare { column, op, value } => {
                self.compare(column, (*op).into(), &value.text)?
            }
            Condition::NotDistinct { column, value } => query::Condition::IsTrue(Box::new(
                self.compare(column, query::Op::Eq, &value.text)?,
            )),
            Condition::IsNull { column } => query::Condition::IsNull {
                column: index_of(self.source, column),
            },
            Condition::Prefix { column, prefix } => self.prefix(column, prefix)?,
            Condition::And(parts) => query::Condition::And(self.conditions(parts)?),
            Condition::Or(parts) => query::Condition::Or(self.conditions(parts)?),
            Condition::Not(inner) => self.condition(inner)?.negated(),
        })
    }

    fn compare(
        &mut self,
        name: &ColumnRef,
        op: query::Op,
        value: &str,
    ) -> Usable<query::Condition> {
        let column = index_of(self.source, name);
        let placed = self.known.get(&column).and_then(|known| known.get(value));
        let placed = placed
            .ok_or_else(|| format!("'{}' is not a value of \"{}\"", excerpt(value), name.name))?;
        self.places.push((column, placed.place));
        self.orders.push(placed.order);
        Ok(query::Condition::Compare {
            column,
            op,
            point: self.places.len() - 1,
        })
    }

    /// A prefix is no range in most collations, so the dictionary must hold every value.
    fn prefix(&mut self, name: &ColumnRef, prefix: &str) -> Usable<query::Condition> {
        let column = index_of(self.source, name);
        let is_text =
            ["text", "character varying"].contains(&&*self.source.operands[column].kind.name);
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
        Ok(query::Condition::Within {
            column,
            set: self.sets.len() - 1,
        })
    }
}
