//! Where a model's columns and expressions are in one relation.

use std::cell::RefCell;
use std::ffi::CString;

use monom_models::query::ValueSet;
use monom_models::table::{Column, TableModel};
use monom_pipeline::database::READ_SETTINGS;
use smallvec::SmallVec;

use crate::pg::catalog::{self, Attribute, Class, Comparison, Order};
use crate::pg::expr::Expr;
use crate::pg::{Oid, parse, session};
use crate::planner::UnseenCache;

pub struct Slot {
    /// The numbers of the table's columns that it reads.
    pub reads: SmallVec<[i16; 2]>,
    pub expression: Option<CString>,
    pub kind: Oid,
    pub collation: Oid,
    pub order: Order,
    operators: RefCell<Vec<(Oid, Option<Operator>)>>,
}

/// An operator of a column's order, with the column on the left.
#[derive(Clone, Copy)]
pub struct Operator {
    pub comparison: Comparison,
    pub function: Oid,
}

impl Slot {
    fn new(relation: Oid, owner: Oid, column: &Column) -> Result<Self, String> {
        let (reads, expression, kind, collation) = if column.is_expression {
            // Simplifying can run the owner's functions, so it is done as the owner.
            let parsed = session::attempt(|| {
                session::restricted(owner, READ_SETTINGS, || {
                    parse::expression(relation, &column.name).map(parse::simplified)
                })
            });
            let tree: Expr = parsed
                .and_then(|parsed| parsed.map_err(|error| error.message))
                .map_err(|why| {
                    format!("the expression {} is no longer valid: {why}", column.name)
                })?;
            let (kind, collation) = tree.type_and_collation();
            (
                tree.columns_of(1).into(),
                Some(tree.stored()),
                kind,
                collation,
            )
        } else {
            let Attribute {
                number,
                kind,
                collation,
            } = plain(relation, column)?;
            (SmallVec::from_slice(&[number]), None, kind, collation)
        };
        let order: Order = has_type(column, kind)
            .and_then(|()| Order::of(kind).ok_or(format!("\"{}\" has no order", column.name)))?;
        Ok(Self {
            reads,
            expression,
            kind,
            collation,
            order,
            operators: RefCell::default(),
        })
    }

    /// What an operator means when this column is on its left, or with `swapped` on its right.
    pub fn operator(&self, operator: Oid, swapped: bool) -> Option<Operator> {
        let key: Oid = if swapped {
            Oid::from_u32(!operator.to_u32())
        } else {
            operator
        };
        if let Some(known) = self.operators.borrow().iter().find(|own| own.0 == key) {
            return known.1;
        }
        let found: Option<Operator> = self.order.comparison(operator).and_then(|mut comparison| {
            if swapped {
                comparison = Comparison {
                    op: comparison.op.commuted(),
                    types: [comparison.types[1], comparison.types[0]],
                };
            }
            let function: Oid = self
                .order
                .function(comparison.types)
                .filter(|_| comparison.types[0] == self.order.input)?;
            Some(Operator {
                comparison,
                function,
            })
        });
        self.operators.borrow_mut().push((key, found));
        found
    }
}

/// The table's column of this name and type.
pub fn plain(relation: Oid, column: &Column) -> Result<Attribute, String> {
    let attribute: Option<Attribute> = catalog::attribute(relation, &column.name);
    let attribute: Attribute =
        attribute.ok_or_else(|| format!("the table has no column \"{}\"", column.name))?;
    has_type(column, attribute.kind).map(|()| attribute)
}

fn has_type(column: &Column, kind: Oid) -> Result<(), String> {
    match catalog::type_name(kind) {
        name if name == column.type_name => Ok(()),
        name => Err(format!(
            "\"{}\" has type {name}, and was learned as {}",
            column.name, column.type_name
        )),
    }
}

pub struct Layout {
    pub relation: Oid,
    pub class: Class,
    pub slots: Vec<Slot>,
    /// The model's column for each column number.
    by_number: Vec<Option<usize>>,
    pub unseen: UnseenCache,
    /// The model's values that a partition's bounds admit, by the bound's place among them.
    pub admitted: RefCell<Vec<(usize, Option<ValueSet>)>>,
}

impl Layout {
    pub fn new(relation: Oid, model: &TableModel) -> Result<Self, String> {
        let class: Class = catalog::class(relation).ok_or("the table is gone")?;
        let slots = model
            .description
            .columns
            .iter()
            .map(|column| Slot::new(relation, class.owner, column));
        let slots: Vec<Slot> = session::with_scratch_memory(|| slots.collect::<Result<_, _>>())?;
        let mut by_number: Vec<Option<usize>> = Vec::new();
        for (column, slot) in slots
            .iter()
            .enumerate()
            .filter(|(_, slot)| slot.expression.is_none())
        {
            by_number.resize(by_number.len().max(slot.reads[0] as usize + 1), None);
            by_number[slot.reads[0] as usize] = Some(column);
        }
        Ok(Self {
            relation,
            class,
            slots,
            by_number,
            unseen: UnseenCache::default(),
            admitted: RefCell::default(),
        })
    }

    pub fn column(&self, number: i16) -> Option<usize> {
        *self.by_number.get(usize::try_from(number).ok()?)?
    }

    /// The model's expression that `expression`, over table number `rel`, is.
    pub fn expression(&self, expression: Expr, rel: u32) -> Option<usize> {
        self.slots.iter().position(|slot| {
            slot.expression
                .as_ref()
                .is_some_and(|own| Expr::restored(own, rel).equals(expression))
        })
    }
}
