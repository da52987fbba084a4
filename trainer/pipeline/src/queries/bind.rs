//! The user's statements as queries in ranks. Their names are matched here and their constants
//! placed by the server; no text of theirs is ever run.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use monom_models::limits;
use monom_models::query::{
    self, Alternatives, Constants, Gaps, Place, Point, Query, Selection, ValueSet,
};

use super::render::{model_op, reference};
use super::{Scan, Select};
use crate::catalog::Operand;
use crate::context::Context;
use crate::database::literal;
use crate::error::Result;
use crate::scan::{Placed, Source, place};
use crate::scope::Scope;
use crate::workload::{ColumnRef, Condition, Statement};

/// A query, or the reason that it cannot be used.
type Usable<T> = std::result::Result<T, String>;

/// For each column of each table, where its constants lie. A value its type refuses is absent.
type Places<'a> = HashMap<(usize, usize), HashMap<&'a str, Placed>>;

impl Scope {
    pub fn bind(
        &self,
        context: Context<'_>,
        statements: &[Statement],
    ) -> Result<Vec<Usable<Select>>> {
        let named: Vec<Usable<Select>> = statements
            .iter()
            .map(|statement| self.name(statement))
            .collect();
        let mut constants: BTreeMap<(usize, usize), BTreeSet<&str>> = BTreeMap::new();
        for scan in named.iter().flatten().flat_map(|select| &select.scans) {
            let mut pending: Vec<&Condition> = scan.written.iter().flatten().collect();
            while let Some(condition) = pending.pop() {
                match condition {
                    Condition::Compare { column, value, .. }
                    | Condition::NotDistinct { column, value } => {
                        constants
                            .entry((scan.table, index_of(&self.tables[scan.table], column)))
                            .or_default()
                            .insert(value);
                    }
                    Condition::And(parts) | Condition::Or(parts) => pending.extend(parts),
                    Condition::Not(inner) => pending.push(inner),
                    Condition::IsNull { .. } | Condition::Prefix { .. } => {}
                }
            }
        }
        let mut places: Places<'_> = Places::new();
        for ((table, column), values) in constants {
            let source: &Source = &self.tables[table];
            let valid: Vec<&str> = valid_values(
                context,
                &source.operands[column],
                &values.into_iter().collect::<Vec<_>>(),
            )?;
            let placed: Vec<Placed> = place(
                context.database,
                &source.operands[column],
                &source.dictionaries[column],
                &valid,
            )?;
            places.insert((table, column), valid.into_iter().zip(placed).collect());
        }
        let encode = |select: &Usable<Select>| {
            let mut select: Select = select.clone()?;
            for scan in &mut select.scans {
                scan.query = Encoder::new(self, scan.table, &places)
                    .query(scan.written.as_deref().unwrap_or_default())?;
            }
            Ok(select)
        };
        context.map("reading the workload", &named, 256, encode)
    }

    /// Finds the statement's tables, columns and joins, and gives each scan its conditions.
    fn name(&self, statement: &Statement) -> Usable<Select> {
        let mut scans: Vec<Scan> = Vec::new();
        for written in &statement.tables {
            let found = [false, true].into_iter().find_map(|folded| {
                let same = |a: &str, b: &str| {
                    if folded {
                        a.eq_ignore_ascii_case(b)
                    } else {
                        a == b
                    }
                };
                self.tables
                    .iter()
                    .map(|source| &source.table.name)
                    .position(|own| {
                        same(&own.name, &written.name)
                            && written
                                .schema
                                .as_ref()
                                .is_none_or(|schema| same(&own.schema, schema))
                    })
            });
            let table: usize =
                found.ok_or_else(|| format!("\"{}\" is not among the tables", written.name))?;
            scans.push(Scan {
                table,
                query: Query::default(),
                written: Some(Vec::new()),
            });
        }
        if !(1..=limits::JOINED_TABLES).contains(&scans.len()) {
            return Err("it reads no table, or too many".to_owned());
        }
        let members = |column: &ColumnRef| -> Vec<usize> {
            let is_meant = |at: &usize| {
                column
                    .table
                    .as_ref()
                    .is_none_or(|alias| statement.tables[*at].alias == *alias)
            };
            (0..scans.len()).filter(is_meant).collect()
        };
        let find = |column: &ColumnRef| -> Usable<(usize, &Operand)> {
            let own = |member: usize| {
                Some((
                    member,
                    find_operand(&self.tables[scans[member].table].operands, column)?,
                ))
            };
            members(column)
                .into_iter()
                .find_map(own)
                .ok_or_else(|| format!("\"{}\" is not a learned column", column.name))
        };
        let mut written: Vec<Vec<Condition>> = vec![Vec::new(); scans.len()];
        for condition in &statement.filter {
            let alone: Statement = Statement {
                filter: vec![condition.clone()],
                ..Statement::default()
            };
            let owners: BTreeSet<usize> = alone
                .columns()
                .into_iter()
                .map(|own| Ok(find(own)?.0))
                .collect::<Usable<_>>()?;
            if owners.len() > 1 {
                return Err("a condition reads more than one table".to_owned());
            }
            let rename = |own: &ColumnRef| {
                find(own).map_or_else(|_| own.clone(), |(_, operand)| reference(operand, None))
            };
            written[owners.first().copied().unwrap_or(0)].push(renamed(condition, &rename));
        }
        let key_column = |column: &ColumnRef| -> Usable<(usize, String)> {
            let own = |member: usize| {
                let keys = self
                    .keys
                    .keys
                    .iter()
                    .filter(|key| key.table == scans[member].table);
                let operands: Vec<Operand> = keys.flat_map(|key| key.columns.clone()).collect();
                Some((member, find_operand(&operands, column)?.name.clone()))
            };
            members(column)
                .into_iter()
                .find_map(own)
                .ok_or_else(|| format!("\"{}\" is not a learned key", column.name))
        };
        let equalities = statement
            .joins
            .iter()
            .map(|(left, right)| Ok([key_column(left)?, key_column(right)?]));
        let tables: Vec<usize> = scans.iter().map(|scan| scan.table).collect();
        let classes = self
            .keys
            .classes(&tables, &equalities.collect::<Usable<Vec<_>>>()?)?;
        scans
            .iter_mut()
            .zip(written)
            .for_each(|(scan, written)| scan.written = Some(written));
        Ok(Select { scans, classes })
    }
}

pub(super) fn renamed(
    condition: &Condition,
    rename: &dyn Fn(&ColumnRef) -> ColumnRef,
) -> Condition {
    let mut condition: Condition = condition.clone();
    let mut pending: Vec<&mut Condition> = vec![&mut condition];
    while let Some(part) = pending.pop() {
        match part {
            Condition::Compare { column, .. }
            | Condition::IsNull { column }
            | Condition::NotDistinct { column, .. }
            | Condition::Prefix { column, .. } => *column = rename(column),
            Condition::And(parts) | Condition::Or(parts) => pending.extend(parts),
            Condition::Not(inner) => pending.push(inner),
        }
    }
    condition
}

/// By exact name, or else as people write it: in another case, and for an expression without the
/// brackets and casts of literals that the server prints.
fn find_operand<'a>(operands: &'a [Operand], column: &ColumnRef) -> Option<&'a Operand> {
    let plain = |text: &str| -> String {
        let parts: Vec<String> = text
            .split('\'')
            .enumerate()
            .map(|(at, part)| match at % 2 {
                0 => part
                    .to_lowercase()
                    .replace("::text", "")
                    .replace([' ', '(', ')', '"'], ""),
                _ => part.to_owned(),
            })
            .collect();
        parts.join("'")
    };
    let is_like = |own: &&Operand| {
        own.is_expression == column.is_expression
            && if own.is_expression {
                plain(&own.name) == plain(&column.name)
            } else {
                own.name.eq_ignore_ascii_case(&column.name)
            }
    };
    operands
        .iter()
        .find(|own| own.name == column.name)
        .or_else(|| operands.iter().find(is_like))
}

fn index_of(source: &Source, column: &ColumnRef) -> usize {
    source
        .operands
        .iter()
        .position(|own| own.name == column.name)
        .expect("columns are named before they are encoded")
}

/// Those that the column's type accepts, found by halving.
fn valid_values<'a>(
    context: Context<'_>,
    operand: &Operand,
    values: &[&'a str],
) -> Result<Vec<&'a str>> {
    context.monitor.progress("reading the workload", 0, 1)?;
    let listed: Vec<String> = values.iter().map(|value| literal(value)).collect();
    let kind: &str = operand.constant_type(values.iter().copied());
    let sql: String = format!(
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

struct Encoder<'a> {
    source: &'a Source,
    table: usize,
    known: &'a Places<'a>,
    places: Vec<(usize, Place)>,
    orders: Vec<u64>,
    sets: Vec<ValueSet>,
}

impl<'a> Encoder<'a> {
    fn new(scope: &'a Scope, table: usize, known: &'a Places<'a>) -> Self {
        Self {
            source: &scope.tables[table],
            table,
            known,
            places: Vec::new(),
            orders: Vec::new(),
            sets: Vec::new(),
        }
    }

    fn query(mut self, written: &[Condition]) -> Usable<Query> {
        let all: query::Condition = query::Condition::And(self.conditions(written)?);
        if all.breadth() > limits::ALTERNATIVES {
            return Err("it has too many alternatives".to_owned());
        }
        let points = query::points(&self.places, |a, b| self.orders[a].cmp(&self.orders[b]));
        let select = |column: usize, set: &ValueSet| {
            let is_number: bool = self.source.dictionaries[column]
                .iter()
                .next()
                .is_some_and(|own| own.parse::<f64>().is_ok());
            let is_measured: bool = is_number && !self.source.operands[column].kind.is_categorical;
            Selection::new(
                set,
                &self.source.marginals[column],
                if is_measured {
                    Gaps::Measured
                } else {
                    Gaps::Opaque
                },
            )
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

    fn conditions(&mut self, written: &[Condition]) -> Usable<Vec<query::Condition>> {
        written
            .iter()
            .map(|condition| self.condition(condition))
            .collect()
    }

    fn condition(&mut self, written: &Condition) -> Usable<query::Condition> {
        Ok(match written {
            Condition::Compare { column, op, value } => {
                self.compare(column, model_op(*op), value)?
            }
            Condition::NotDistinct { column, value } => {
                query::Condition::IsTrue(Box::new(self.compare(column, query::Op::Eq, value)?))
            }
            Condition::IsNull { column } => query::Condition::IsNull {
                column: index_of(self.source, column),
            },
            Condition::Prefix {
                column: name,
                prefix,
            } => {
                let column: usize = index_of(self.source, name);
                let is_text: bool = ["text", "character varying"]
                    .contains(&&*self.source.operands[column].kind.name);
                if !is_text || !self.source.marginals[column].is_exact() {
                    return Err(format!(
                        "LIKE on \"{}\" cannot be expressed in its ranks",
                        name.name
                    ));
                }
                let matching = self.source.dictionaries[column]
                    .iter()
                    .enumerate()
                    .filter(|own| own.1.starts_with(prefix));
                self.sets.push(ValueSet::any_of(
                    matching.map(|(index, _)| Point::value(index)),
                ));
                query::Condition::Within {
                    column,
                    set: self.sets.len() - 1,
                }
            }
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
        let column: usize = index_of(self.source, name);
        let placed: Option<&Placed> = self
            .known
            .get(&(self.table, column))
            .and_then(|known| known.get(value));
        let placed: &Placed =
            placed.ok_or_else(|| format!("'{value}' is not a value of \"{}\"", name.name))?;
        self.places.push((column, placed.place));
        self.orders.push(placed.order);
        Ok(query::Condition::Compare {
            column,
            op,
            point: self.places.len() - 1,
        })
    }
}
