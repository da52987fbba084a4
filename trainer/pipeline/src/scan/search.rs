//! SQL with which the server finds a value's rank in a dictionary.
//!
//! `width_bucket` bisects an array, but has to walk along one whose values vary in width. So nested
//! CASEs first pick a short run of the dictionary.

use std::ops::Range;

use monom_models::query::{Op, gap_rank, value_rank};
use monom_models::summary::Dictionary;

use crate::catalog::{Operand, is_null};
use crate::database::{Database, literal};
use crate::error::Result;

const RUN_VALUES: usize = 32;

struct Search<'a> {
    operand: &'a Operand,
    value: &'a str,
    dictionary: &'a Dictionary,
    run_values: usize,
}

/// The rank of the SQL `value`, or NULL.
pub fn rank_sql(
    database: &dyn Database,
    operand: &Operand,
    value: &str,
    dictionary: &Dictionary,
) -> Result<String> {
    // An array has no array type of its own, and is left to the CASEs.
    let has_arrays = database
        .attempt(&format!(
            "SELECT width_bucket(NULL::{0}, ARRAY[NULL::{0}])",
            operand.kind.name
        ))?
        .is_ok();
    let search = Search {
        operand,
        value,
        dictionary,
        run_values: if has_arrays { RUN_VALUES } else { 1 },
    };
    let before_all = gap_rank(0);
    let rank = match dictionary.len() {
        0 => before_all.to_string(),
        values => format!(
            "CASE WHEN {} THEN {before_all} ELSE {} END",
            search.is_before(0),
            search.among(0..values)
        ),
    };
    Ok(format!(
        "CASE WHEN {} THEN NULL ELSE {rank} END",
        is_null(value)
    ))
}

impl Search<'_> {
    fn is_before(&self, index: usize) -> String {
        self.operand
            .compare(self.value, Op::Lt, self.dictionary.get(index))
    }

    /// The rank of a value that is one of these, or in the gap after one.
    fn among(&self, run: Range<usize>) -> String {
        let (value, kind) = (self.value, &self.operand.kind);
        if run.len() > self.run_values {
            let middle = run.start.midpoint(run.end);
            return format!(
                "CASE WHEN {} THEN {} ELSE {} END",
                self.is_before(middle),
                self.among(run.start..middle),
                self.among(middle..run.end)
            );
        }
        let first = value_rank(run.start);
        if run.len() == 1 {
            let named = self.dictionary.get(run.start);
            let is_named = self.operand.compare(value, Op::Eq, named);
            return format!("CASE WHEN {is_named} THEN {first} ELSE {} END", first + 1);
        }
        let constant = |index| format!("{}::{}", literal(self.dictionary.get(index)), kind.name);
        let array = format!(
            "ARRAY[{}]",
            run.map(constant).collect::<Vec<_>>().join(", ")
        );
        let reached = format!("width_bucket({value}, {array})");
        let is_named = format!("{value} {} ({array})[{reached}]", kind.operator(Op::Eq));
        format!("{first} + 2 * {reached} - CASE WHEN {is_named} THEN 2 ELSE 1 END")
    }
}
