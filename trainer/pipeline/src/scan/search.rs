//! SQL with which the server finds a value's rank in a dictionary.
//!
//! `width_bucket` bisects an array, but has to step through one whose values vary in width. So nested CASEs first
//! narrow the search to a short run of the dictionary.

use std::ops::Range;

use monom_models::query::{Op, gap_rank, value_rank};
use monom_models::summary::Dictionary;

use crate::catalog::{Operand, is_null_sql};
use crate::database::{Database, literal};
use crate::error::Result;

const RUN_VALUES: usize = 32;

struct Search<'a> {
    operand: &'a Operand,
    value: &'a str,
    dictionary: &'a Dictionary,
    run_values: usize,
}

/// Returns SQL for the rank of the SQL expression `value`, which is NULL if the value is.
pub fn rank_sql(
    database: &dyn Database,
    operand: &Operand,
    value: &str,
    dictionary: &Dictionary,
) -> Result<String> {
    // An array type has no array type of its own, so it is searched by CASEs alone.
    let type_name = &operand.base_type.name;
    let probe = format!("SELECT width_bucket(NULL::{type_name}, ARRAY[NULL::{type_name}])");
    let has_arrays = database.attempt(&probe)?.is_ok();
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
            search.is_before_sql(0),
            search.rank_in_run_sql(0..values)
        ),
    };
    let is_null = is_null_sql(value);
    Ok(format!("CASE WHEN {is_null} THEN NULL ELSE {rank} END"))
}

impl Search<'_> {
    /// Returns SQL for whether the value sorts before the dictionary's value at `index`.
    fn is_before_sql(&self, index: usize) -> String {
        self.operand
            .compare(self.value, Op::Lt, self.dictionary.get(index))
    }

    /// Returns SQL for the rank of a value that is in this `run` of the dictionary, or in the gap after one of its
    /// values.
    fn rank_in_run_sql(&self, run: Range<usize>) -> String {
        let (value, value_type) = (self.value, &self.operand.base_type);
        if run.len() > self.run_values {
            let middle = run.start.midpoint(run.end);
            return format!(
                "CASE WHEN {} THEN {} ELSE {} END",
                self.is_before_sql(middle),
                self.rank_in_run_sql(run.start..middle),
                self.rank_in_run_sql(middle..run.end)
            );
        }
        let first = value_rank(run.start);
        if run.len() == 1 {
            let entry = self.dictionary.get(run.start);
            let is_equal = self.operand.compare(value, Op::Eq, entry);
            return format!("CASE WHEN {is_equal} THEN {first} ELSE {} END", first + 1);
        }
        let constant = |index| {
            format!(
                "{}::{}",
                literal(self.dictionary.get(index)),
                value_type.name
            )
        };
        let constants: Vec<_> = run.map(constant).collect();
        let array = format!("ARRAY[{}]", constants.join(", "));
        let bucket = format!("width_bucket({value}, {array})");
        let is_equal = format!(
            "{value} {} ({array})[{bucket}]",
            value_type.operator(Op::Eq)
        );
        format!("{first} + 2 * {bucket} - CASE WHEN {is_equal} THEN 2 ELSE 1 END")
    }
}
