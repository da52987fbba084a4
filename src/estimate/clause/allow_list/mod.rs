//! Decides which expressions may be evaluated on sampled values.
//!
//! The query itself may never meet those values, and a call of a built-in function cannot be interrupted. So each node
//! must be on the list of [`names`], and the worst [`cost`] of one evaluation must be small for any values. Both are
//! checked on the tree alone, before anything is run or printed.

mod cost;
mod names;
mod regex;

use monom_models::limits;
use pgrx::pg_sys;

use self::cost::{Cost, FIXED_LENGTH_BYTES, WorstCase};
use self::names::allows_type;
use crate::estimate::fallback::{Fallback, Result};
use crate::pg::Oid;
use crate::pg::catalog::length::holds_numerics;
use crate::pg::catalog::{length, types};
use crate::pg::nodes::{Expr, Operation, operation, tree};

const MAX_NODES: usize = 500;
/// The limit for all of an expression's constants, which each planning prints to look up cached results.
const MAX_CONSTANT_BYTES: usize = 16 << 10;
/// The limit for the result of any node.
const MAX_BYTES: f64 = (512 << 10) as f64;
/// The limit for one evaluation. A step handles about a byte, so this is some hundredths of a second.
const MAX_STEPS: f64 = (16 << 20) as f64;
/// The digits of the longest `numeric`, which a text as short as `1e131071` can come close to.
const MAX_NUMERIC_DIGITS: f64 = 131_072.0 + 16_383.0;
/// The smallest size of an array element, if its type has no fixed length.
const MIN_ELEMENT_BYTES: f64 = 4.0;

/// What the nodes of one expression have used of the limits so far.
#[derive(Default)]
pub struct AllowListCheck {
    nodes: usize,
    constant_bytes: usize,
    steps: f64,
    /// The sum of [`Cost::usual_work_per_byte`] over the nodes that read an input.
    pub usual_work_per_byte: f64,
}

impl AllowListCheck {
    /// Returns the most bytes that a sampled value of this type has.
    pub fn sampled_bytes(type_oid: Oid) -> f64 {
        match types::has_fixed_length(type_oid) {
            true => FIXED_LENGTH_BYTES,
            false => limits::VALUE_BYTES as f64,
        }
    }

    /// Checks a node, and returns the most bytes that its value can have. `admit_child` does the same for its children.
    pub fn admit<'a>(
        &mut self,
        node: Expr<'a>,
        mut admit_child: impl FnMut(&mut Self, Expr<'a>) -> Result<f64>,
    ) -> Result<f64> {
        let refusal = || match node.is_known_only_at_execution() {
            true => Fallback::NotConstant,
            false => Fallback::NotAllowed,
        };
        let type_oid = node.type_oid();
        let operation = operation::classify(node).ok_or_else(refusal)?;
        let is_configuration = type_oid == pg_sys::REGCONFIGOID && node.constant().is_some();
        if !allows_type(type_oid) && !is_configuration {
            return Err(refusal());
        }
        let children = tree::children(node);
        self.nodes += 1;
        let cost = match &operation {
            Operation::Constant(value) => {
                let bytes = value.map_or(0, |value| length::max_bytes(value));
                self.constant_bytes += bytes;
                return self.check_limits(bytes as f64);
            }
            Operation::Syntax => Some(Cost::Linear),
            Operation::Ordering => {
                let has_order = |child: &Expr| names::allows_ordering(child.type_oid());
                children.iter().all(has_order).then_some(Cost::Linear)
            }
            Operation::Function(name) => names::function_cost(name),
            Operation::Operator(name) | Operation::OperatorOnElements(name) => {
                names::operator_cost(name)
            }
            Operation::CastThroughText => Some(Cost::Expanding),
            Operation::CastOfElements => Some(Cost::Substituting),
        };
        let cost = cost.ok_or_else(refusal)?;
        self.check_limits(0.0)?;

        let bytes = children.iter().map(|&child| admit_child(self, child));
        let bytes = bytes.collect::<Result<Vec<_>>>()?;
        if let (Operation::OperatorOnElements(_), &[scalar, array]) = (&operation, &bytes[..]) {
            self.steps += scalar * array / MIN_ELEMENT_BYTES;
        }
        let longest_child = bytes.iter().copied().fold(0.0, f64::max);
        let worst = cost.worst_case(&children, &bytes);
        let WorstCase { bytes, steps } = worst.ok_or(Fallback::NotAllowed)?;
        self.steps += steps;
        self.usual_work_per_byte += f64::from(node.contains_vars()) * cost.usual_work_per_byte();
        // A short text can spell a huge number, so a cast to `numeric` is not bounded by its argument.
        self.check_limits(match operation {
            _ if types::has_fixed_length(type_oid) => FIXED_LENGTH_BYTES,
            Operation::CastThroughText if type_oid == pg_sys::NUMERICOID => MAX_NUMERIC_DIGITS,
            Operation::CastThroughText if holds_numerics(type_oid) => {
                longest_child / MIN_ELEMENT_BYTES * MAX_NUMERIC_DIGITS
            }
            _ => bytes + FIXED_LENGTH_BYTES,
        })
    }

    /// Checks a value that the caller supplies, and returns the most bytes that it can have.
    pub fn admit_input(&mut self, type_oid: Oid) -> Result<f64> {
        if !allows_type(type_oid) {
            return Err(Fallback::NotAllowed);
        }
        self.nodes += 1;
        self.check_limits(Self::sampled_bytes(type_oid))
    }

    /// Returns `result_bytes` if that and the totals so far are within the limits.
    fn check_limits(&self, result_bytes: f64) -> Result<f64> {
        let is_within = self.nodes <= MAX_NODES
            && self.constant_bytes <= MAX_CONSTANT_BYTES
            && self.steps <= MAX_STEPS
            && result_bytes <= MAX_BYTES;
        is_within.then_some(result_bytes).ok_or(Fallback::TooCostly)
    }
}
