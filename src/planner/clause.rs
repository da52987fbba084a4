//! Reading a query's clauses as conditions on a model's columns.

use monom_models::query::{self, Condition, Op, Place, Point, ValueSet};
use pgrx::pg_sys;
use smallvec::SmallVec;

use super::usable::Usable;
use crate::pg::Oid;
use crate::pg::catalog::Order;
use crate::pg::datum::Value;
use crate::pg::expr::{Binary, Expr, Shape};
use crate::pg::rel::Root;
use crate::store::layout::Slot;
use crate::store::values::{Constant, Values};

const DEEPEST: usize = 32;
const MOST_CONSTANTS: usize = 10_000;
const TEXT_NOT_LIKE_OPERATOR: u32 = 1210;
const TEXT_STARTS_WITH_OPERATOR: u32 = 3877;
const BPCHAR_NOT_LIKE_OPERATOR: u32 = 1212;

/// Why a clause keeps PostgreSQL's selectivity.
pub type LeftOut = &'static str;

const NOT_LEARNED: LeftOut = "it is not on a learned column or expression";
const NOT_CONSTANT: LeftOut = "its value is not known when the query is planned";
const NOT_ORDER: LeftOut = "its operator is not one of the column's order";
const TOO_LONG: LeftOut = "it has more than 10000 values";

/// What the conditions of one scan refer to.
pub struct Constants {
    points: Vec<(usize, Constant)>,
    patterns: Vec<(usize, Pattern)>,
}

enum Pattern {
    /// To match against a column's values: as a prefix, or whole.
    Text(Vec<u8>, bool),
    /// Values of the model's own dictionary.
    Listed(ValueSet),
}

/// [`Constants`] placed in one set of dictionaries.
pub struct Placed(SmallVec<[Point; 24]>, Vec<ValueSet>);

impl Placed {
    pub fn get(&self) -> query::Constants<'_> {
        query::Constants {
            points: &self.0,
            sets: &self.1,
        }
    }
}

impl Constants {
    pub fn with_room_for(clauses: usize) -> Self {
        Self {
            points: Vec::with_capacity(clauses),
            patterns: Vec::new(),
        }
    }

    /// That a column is in a set of the model's own dictionary. It means nothing in another.
    pub fn listing(&mut self, column: usize, set: ValueSet) -> Condition {
        self.patterns.push((column, Pattern::Listed(set)));
        Condition::Within {
            column,
            set: self.patterns.len() - 1,
        }
    }

    pub fn place<'a>(&self, slots: &[Slot], values: impl Fn(usize) -> &'a Values) -> Placed {
        let places: SmallVec<[(usize, Place); 24]> = self
            .points
            .iter()
            .map(|(column, own)| (*column, values(*column).place(own)))
            .collect();
        let compare = |a: usize, b: usize| {
            let ((column, left), (_, right)) = (&self.points[a], &self.points[b]);
            values(*column).compare(&slots[*column], left, right)
        };
        let sets = self.patterns.iter().map(|(column, pattern)| match pattern {
            Pattern::Text(text, whole) => values(*column).matching(text, *whole),
            Pattern::Listed(set) => set.clone(),
        });
        Placed(query::points(&places, compare), sets.collect())
    }
}

pub struct Reader<'a> {
    pub root: Root,
    pub usable: &'a Usable,
    /// The number that the expressions give their table.
    pub rel: u32,
    pub constants: &'a mut Constants,
}

/// A model's column as a clause uses it.
#[derive(Clone, Copy)]
struct Operand {
    column: usize,
    /// The number type that it was converted to.
    widened: Option<Oid>,
}

impl Reader<'_> {
    pub fn read(&mut self, clause: Expr) -> Result<Condition, LeftOut> {
        let before: (usize, usize) = (self.constants.points.len(), self.constants.patterns.len());
        self.condition(clause, 0).inspect_err(|_| {
            self.constants.points.truncate(before.0);
            self.constants.patterns.truncate(before.1);
        })
    }

    fn condition(&mut self, clause: Expr, depth: usize) -> Result<Condition, LeftOut> {
        if depth > DEEPEST {
            return Err("it is nested more than 32 deep");
        }
        let negated_if = |negated: bool, condition: Condition| {
            if negated {
                condition.negated()
            } else {
                condition
            }
        };
        let is_true = |condition: Condition| Condition::IsTrue(Box::new(condition));
        let mut each = |parts: &[Expr]| {
            parts
                .iter()
                .map(|&part| self.condition(part, depth + 1))
                .collect::<Result<Vec<_>, _>>()
        };
        let understood: Result<Condition, LeftOut> = match clause.shape() {
            Shape::And(parts) => each(&parts).map(Condition::And),
            Shape::Or(parts) => each(&parts).map(Condition::Or),
            Shape::Not(inner) => self.condition(inner, depth + 1).map(Condition::negated),
            Shape::Is {
                operand,
                value,
                negated,
            } => self.condition(operand, depth + 1).map(|inner| match value {
                Some(value) => negated_if(negated, is_true(negated_if(!value, inner))),
                None => negated_if(
                    !negated,
                    Condition::Or(vec![is_true(inner.clone()), is_true(inner.negated())]),
                ),
            }),
            Shape::IsNull { operand, negated } => self
                .operand(operand)
                .map(|own| negated_if(negated, Condition::IsNull { column: own.column })),
            Shape::Binary(binary) => self.binary(binary),
            Shape::IsDistinct(binary) => {
                self.sides(binary).and_then(|(operand, value, swapped)| {
                    let same: Condition = match value {
                        Some(_) => is_true(self.compare(binary, operand, value, swapped)?),
                        None => Condition::IsNull {
                            column: operand.column,
                        },
                    };
                    Ok(same.negated())
                })
            }
            Shape::Quantified { binary, all } => self.quantified(binary, all),
            Shape::Constant(None) => Ok(Condition::Unknown),
            Shape::Constant(Some(value)) => {
                Ok(negated_if(!value.as_bool(), Condition::And(Vec::new())))
            }
            Shape::Column { .. } | Shape::Widening { .. } | Shape::Other => Err(NOT_LEARNED),
        };
        understood.or_else(|why| self.boolean(clause).ok_or(why))
    }

    /// A boolean column or learned expression that stands alone.
    fn boolean(&mut self, clause: Expr) -> Option<Condition> {
        let column: usize = self.operand(clause).ok()?.column;
        let point: usize = self
            .point(
                column,
                Constant::new(
                    Value::truth(),
                    Some((pg_sys::F_BTBOOLCMP.into(), pg_sys::BOOLOID)),
                ),
            )
            .ok()?;
        Some(Condition::Compare {
            column,
            op: Op::Eq,
            point,
        })
    }

    fn operand(&self, expression: Expr) -> Result<Operand, LeftOut> {
        let layout = &self.usable.layout;
        let plain = |column: usize| Operand {
            column,
            widened: None,
        };
        let operand: Option<Operand> = match expression.shape() {
            Shape::Column { rel, number } => {
                layout.column(number).filter(|_| rel == self.rel).map(plain)
            }
            Shape::Constant(_) => None,
            shape => layout
                .expression(expression, self.rel)
                .map(plain)
                .or_else(|| {
                    let Shape::Widening { operand, to } = shape else {
                        return None;
                    };
                    Some(Operand {
                        widened: Some(to),
                        ..self.operand(operand).ok()?
                    })
                }),
        };
        let operand: Operand = operand.ok_or(NOT_LEARNED)?;
        self.usable
            .trained
            .values(operand.column)
            .map(|_| operand)
            .map_err(|_| "the column's learned values cannot be read")
    }

    /// `None` is NULL.
    fn constant(&self, expression: Expr) -> Result<Option<Value>, LeftOut> {
        match expression.shape() {
            Shape::Constant(value) => Ok(value),
            Shape::Column { .. } => Err("it compares two columns"),
            _ => match self.root.evaluate(expression).shape() {
                Shape::Constant(value) => Ok(value),
                _ => Err(NOT_CONSTANT),
            },
        }
    }

    /// The column, the constant, and whether the constant came first.
    fn sides(
        &self,
        Binary {
            sides: [left, right],
            ..
        }: Binary,
    ) -> Result<(Operand, Option<Value>, bool), LeftOut> {
        match self.operand(left) {
            Ok(operand) => Ok((operand, self.constant(right)?, false)),
            Err(why) => Ok((
                self.operand(right).map_err(|_| why)?,
                self.constant(left)?,
                true,
            )),
        }
    }

    fn slot(&self, binary: Binary, column: usize) -> Result<&Slot, LeftOut> {
        let slot: &Slot = &self.usable.layout.slots[column];
        let is_own: bool = binary.collation == slot.collation
            && slot.collation == self.usable.trained.layout.slots[column].collation;
        if is_own {
            Ok(slot)
        } else {
            Err("it uses another collation than the column's")
        }
    }

    /// What the operator means, and how to compare the column with its constants.
    fn operator(
        &self,
        binary: Binary,
        operand: Operand,
        swapped: bool,
    ) -> Result<(Op, Option<(Oid, Oid)>), LeftOut> {
        let slot: &Slot = self.slot(binary, operand.column)?;
        let found = match operand.widened {
            None => slot.operator(binary.operator, swapped).map(|own| {
                (
                    own.comparison.op,
                    Some((own.function, own.comparison.types[1])),
                )
            }),
            Some(to) => Order::of(to)
                .and_then(|order| order.comparison(binary.operator))
                .map(|own| (if swapped { own.op.commuted() } else { own.op }, None)),
        };
        found.ok_or(NOT_ORDER)
    }

    fn point(&mut self, column: usize, constant: Constant) -> Result<usize, LeftOut> {
        self.constants.points.push((column, constant));
        Some(self.constants.points.len() - 1)
            .filter(|&point| point < MOST_CONSTANTS)
            .ok_or(TOO_LONG)
    }

    fn binary(&mut self, binary: Binary) -> Result<Condition, LeftOut> {
        let (operand, value, swapped) = self.sides(binary)?;
        let is_prefix: bool = binary.operator.to_u32() == TEXT_STARTS_WITH_OPERATOR
            || binary.function.to_u32() == pg_sys::F_STARTS_WITH;
        match binary.operator.to_u32() {
            _ if swapped => self.compare(binary, operand, value, true),
            _ if is_prefix => self.like(binary, operand.column, value, false),
            pg_sys::OID_TEXT_LIKE_OP | pg_sys::OID_BPCHAR_LIKE_OP => {
                self.like(binary, operand.column, value, true)
            }
            TEXT_NOT_LIKE_OPERATOR | BPCHAR_NOT_LIKE_OPERATOR => self
                .like(binary, operand.column, value, true)
                .map(Condition::negated),
            _ => self.compare(binary, operand, value, false),
        }
    }

    fn compare(
        &mut self,
        binary: Binary,
        operand: Operand,
        value: Option<Value>,
        swapped: bool,
    ) -> Result<Condition, LeftOut> {
        let (op, comparison) = self.operator(binary, operand, swapped)?;
        let Some(value) = value else {
            return Ok(Condition::Unknown);
        };
        Ok(Condition::Compare {
            column: operand.column,
            op,
            point: self.point(operand.column, Constant::new(value, comparison))?,
        })
    }

    fn quantified(&mut self, binary: Binary, all: bool) -> Result<Condition, LeftOut> {
        let operand: Operand = self.operand(binary.sides[0])?;
        let (op, comparison) = self.operator(binary, operand, false)?;
        let Some(array) = self.constant(binary.sides[1])? else {
            return Ok(Condition::Unknown);
        };
        let elements: Vec<Option<Value>> = array.elements(MOST_CONSTANTS).ok_or(TOO_LONG)?;
        let (column, first): (usize, usize) = (operand.column, self.constants.points.len());
        for value in elements.iter().flatten() {
            self.point(column, Constant::new(*value, comparison))?;
        }
        let points = first..self.constants.points.len();
        let mut parts: Vec<Condition> = match (op, all) {
            _ if points.is_empty() => Vec::new(),
            (Op::Eq, false) => vec![Condition::AnyOf { column, points }],
            (Op::Ne, true) => vec![Condition::AnyOf { column, points }.negated()],
            _ => points
                .map(|point| Condition::Compare { column, op, point })
                .collect(),
        };
        parts.extend(
            elements
                .iter()
                .any(Option::is_none)
                .then_some(Condition::Unknown),
        );
        Ok(if all {
            Condition::And(parts)
        } else {
            Condition::Or(parts)
        })
    }

    fn like(
        &mut self,
        binary: Binary,
        column: usize,
        pattern: Option<Value>,
        has_wildcards: bool,
    ) -> Result<Condition, LeftOut> {
        let slot: &Slot = self.slot(binary, column)?;
        if !matches!(
            slot.kind,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID
        ) || !crate::pg::catalog::is_deterministic(slot.collation)
        {
            return Err(NOT_ORDER);
        }
        let Some(pattern) = pattern else {
            return Ok(Condition::Unknown);
        };
        let bytes: &[u8] = pattern.text_bytes().ok_or(NOT_ORDER)?;
        let (text, whole) = if has_wildcards {
            fixed_start(bytes).ok_or("its pattern is not a plain prefix")?
        } else {
            (bytes.to_vec(), false)
        };
        let trained = &self.usable.trained;
        if trained
            .values(column)
            .is_ok_and(|values| values.is_bytewise)
        {
            let start: usize = self.point(column, Constant::Bytes(text.clone()))?;
            let end: usize = if whole {
                start
            } else {
                self.point(column, Constant::Bytes([&text[..], &[0xFF; 8]].concat()))?
            };
            let bound = |op: Op, point: usize| Condition::Compare { column, op, point };
            return Ok(Condition::And(vec![
                bound(Op::Ge, start),
                bound(Op::Le, end),
            ]));
        }
        if !trained.model().summary().marginals()[column].is_exact() {
            return Err(
                "a prefix is not a range in the column's collation, and not all its values are kept",
            );
        }
        self.constants
            .patterns
            .push((column, Pattern::Text(text, whole)));
        Ok(Condition::Within {
            column,
            set: self.constants.patterns.len() - 1,
        })
    }
}

/// The text of a LIKE pattern whose only wildcards are trailing `%`s, and whether it has none.
fn fixed_start(pattern: &[u8]) -> Option<(Vec<u8>, bool)> {
    let mut text: Vec<u8> = Vec::new();
    let mut bytes = pattern.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'%' => return bytes.all(|rest| rest == b'%').then_some((text, false)),
            b'_' => return None,
            b'\\' => text.push(bytes.next()?),
            _ => text.push(byte),
        }
    }
    Some((text, true))
}
