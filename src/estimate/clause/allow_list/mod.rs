//! Which expressions may be evaluated on sampled values.
//!
//! A query may never meet those values, and a function of PostgreSQL's cannot be stopped halfway. So each
//! node must be on the list of [`names`], and the worst [`cost`] of one evaluation must be small,
//! whatever the values are. That is worked out from the tree alone, before anything is run or printed.

mod cost;
mod names;
mod regex;

use monom_models::limits;
use pgrx::pg_sys;

use self::cost::{Cost, FIXED_LENGTH_BYTES, Worst};
use self::names::has_type;
use crate::estimate::fallback::Fallback;
use crate::pg::Oid;
use crate::pg::catalog::length::holds_numerics;
use crate::pg::catalog::{length, types};
use crate::pg::nodes::{Expr, Operation, operation, tree};

const MAX_NODES: usize = 500;
/// For all of an expression's constants, which are printed at each planning to find its earlier results.
const MAX_CONSTANT_BYTES: usize = 16 << 10;
/// For the result of any node.
const MAX_BYTES: f64 = (512 << 10) as f64;
/// For one evaluation. A step handles about a byte, so this is some hundredths of a second.
const MAX_STEPS: f64 = (16 << 20) as f64;
/// The digits of the longest `numeric`, which a text as short as `1e131071` can come close to.
const MAX_NUMERIC_DIGITS: f64 = 131_072.0 + 16_383.0;
/// The least that an element of an array takes, where its type has no fixed length.
const MIN_ELEMENT_BYTES: f64 = 4.0;

/// What the nodes of one expression have used of the limits so far.
#[derive(Default)]
pub struct AllowListCheck {
    nodes: usize,
    constant_bytes: usize,
    steps: f64,
}

impl AllowListCheck {
    /// The most bytes that a sampled value of this type has.
    pub fn sampled_bytes(kind: Oid) -> f64 {
        if types::has_fixed_length(kind) {
            FIXED_LENGTH_BYTES
        } else {
            limits::VALUE_BYTES as f64
        }
    }

    /// Admits a node, and gives the most bytes that its value can have. `admit_part` does the same for
    /// each expression right beneath it.
    pub fn admit<'a>(
        &mut self,
        node: Expr<'a>,
        mut admit_part: impl FnMut(&mut Self, Expr<'a>) -> Result<f64, Fallback>,
    ) -> Result<f64, Fallback> {
        let refusal = || match node.is_known_only_at_execution() {
            true => Fallback::NotConstant,
            false => Fallback::NotAllowed,
        };
        let (kind, operation) = (
            node.type_oid(),
            operation::classify(node).ok_or_else(refusal)?,
        );
        let is_configuration = kind == pg_sys::REGCONFIGOID && node.constant().is_some();
        if !has_type(kind) && !is_configuration {
            return Err(refusal());
        }
        let parts = tree::children(node);
        self.nodes += 1;
        let cost = match &operation {
            Operation::Constant(value) => {
                let bytes = value.map_or(0, |value| length::max_bytes(value));
                self.constant_bytes += bytes;
                return self.check(bytes as f64);
            }
            Operation::Syntax => Some(Cost::Linear),
            Operation::Ordering => {
                let has_order = |part: &Expr| names::has_type_and_its_order(part.type_oid());
                parts.iter().all(has_order).then_some(Cost::Linear)
            }
            Operation::Function(name) => names::function(name),
            Operation::Operator(name) | Operation::OperatorOnElements(name) => {
                names::operator(name)
            }
            Operation::CastThroughText => Some(Cost::Expanding),
            Operation::CastOfElements => Some(Cost::Substituting),
        };
        let cost = cost.ok_or_else(refusal)?;
        self.check(0.0)?;

        let bytes = parts.iter().map(|&part| admit_part(self, part));
        let bytes = bytes.collect::<Result<Vec<_>, _>>()?;
        if let (Operation::OperatorOnElements(_), &[scalar, array]) = (&operation, &bytes[..]) {
            self.steps += scalar * array / MIN_ELEMENT_BYTES;
        }
        let longest_part = bytes.iter().copied().fold(0.0, f64::max);
        let Worst { bytes, steps } = cost.worst(&parts, &bytes).ok_or(Fallback::NotAllowed)?;
        self.steps += steps;
        self.check(match operation {
            _ if types::has_fixed_length(kind) => FIXED_LENGTH_BYTES,
            Operation::CastThroughText if kind == pg_sys::NUMERICOID => MAX_NUMERIC_DIGITS,
            Operation::CastThroughText if holds_numerics(kind) => {
                longest_part / MIN_ELEMENT_BYTES * MAX_NUMERIC_DIGITS
            }
            _ => bytes + FIXED_LENGTH_BYTES,
        })
    }

    /// Admits a value that the caller supplies, and gives the most bytes that it can have.
    pub fn admit_input(&mut self, kind: Oid) -> Result<f64, Fallback> {
        if !has_type(kind) {
            return Err(Fallback::NotAllowed);
        }
        self.nodes += 1;
        self.check(Self::sampled_bytes(kind))
    }

    fn check(&self, result_bytes: f64) -> Result<f64, Fallback> {
        let is_within = self.nodes <= MAX_NODES
            && self.constant_bytes <= MAX_CONSTANT_BYTES
            && self.steps <= MAX_STEPS
            && result_bytes <= MAX_BYTES;
        is_within.then_some(result_bytes).ok_or(Fallback::TooCostly)
    }
}
