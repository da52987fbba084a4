//! Checks conditions against SQL's meaning, by reducing them to sets of values as a scan does.

use monom_models::query::{self, Alternatives, Point, Term, ValueSet};

use super::*;

pub const OPS: [Op; 6] = [Op::Lt, Op::Le, Op::Eq, Op::Ne, Op::Ge, Op::Gt];
const VALUES: [Option<usize>; 4] = [None, Some(0), Some(1), Some(2)];

pub fn holds<T: PartialOrd>(left: T, op: Op, right: T) -> bool {
    match op {
        Op::Lt => left < right,
        Op::Le => left <= right,
        Op::Eq => left == right,
        Op::Ne => left != right,
        Op::Ge => left >= right,
        Op::Gt => left > right,
    }
}

/// Evaluates a condition on one row. `constants` has the value of each point, and `None` is NULL or unknown.
pub fn evaluate(condition: &Condition, constants: &[usize], row: &[Option<usize>]) -> Option<bool> {
    let points: Vec<_> = constants.iter().copied().map(Point::value).collect();
    let has_row = |term: &Term| {
        term.iter().all(|(column, set)| {
            let value = row[*column].map(|value| ValueSet::any_of([Point::value(value)]));
            !set.intersection(&value.unwrap_or(ValueSet::null()))
                .is_empty()
        })
    };
    let passes = |condition: &Condition| {
        let constants = query::LocatedConstants {
            points: &points,
            sets: &[],
        };
        let alternatives = Alternatives::from_conditions([condition], constants);
        alternatives.terms().iter().any(has_row)
    };
    let (is_true, is_false) = (passes(condition), passes(&condition.clone().negated()));
    assert!(!(is_true && is_false), "{condition:?} on {row:?}");
    (is_true || is_false).then_some(is_true)
}

#[test]
fn a_truth_test_is_never_unknown() {
    let is_one = |column| Condition::Compare {
        column,
        op: Op::Eq,
        point: 0,
    };
    let either = Condition::Or(vec![is_one(0), is_one(1)]);
    for row in VALUES.into_iter().flat_map(|a| VALUES.map(|b| [a, b])) {
        let truth = match (row.contains(&Some(1)), row.contains(&None)) {
            (true, _) => Some(true),
            (_, true) => None,
            _ => Some(false),
        };
        assert_eq!(evaluate(&either, &[1], &row), truth);
        for value in [Some(true), Some(false), None] {
            for is_negated in [false, true] {
                let test = negated_if(is_negated, has_truth_value(either.clone(), value));
                let expected = (truth == value) != is_negated;
                assert_eq!(
                    evaluate(&test, &[1], &row),
                    Some(expected),
                    "{test:?} on {row:?}"
                );
            }
        }
    }
}

/// The executor's rule: one decisive comparison settles the result, and failing that a NULL makes it unknown.
fn sql_quantified(
    value: Option<usize>,
    op: Op,
    is_all: bool,
    array: &[Option<usize>],
) -> Option<bool> {
    let mut result = Some(is_all);
    for &element in array {
        match value.zip(element) {
            Some((value, element)) if holds(value, op, element) != is_all => return Some(!is_all),
            Some(_) => {}
            None => result = None,
        }
    }
    result
}

#[test]
fn any_and_all_follow_sql_with_nulls_and_empty_arrays() {
    let mut arrays = vec![Vec::new()];
    arrays.extend(VALUES.map(|only| vec![only]));
    arrays.extend(VALUES.into_iter().flat_map(|a| VALUES.map(|b| vec![a, b])));
    arrays.push(VALUES.to_vec());
    for array in arrays {
        let points: Vec<_> = array.iter().flatten().copied().collect();
        for (op, is_all) in OPS.into_iter().flat_map(|op| [(op, false), (op, true)]) {
            let elements = points.iter().map(|_| Constant::Bytes(Vec::new()));
            let (constants, has_null) = (&mut Constants::default(), array.contains(&None));
            let condition = quantified(constants, 0, op, is_all, elements, has_null).unwrap();
            for value in VALUES {
                assert_eq!(
                    evaluate(&condition, &points, &[value]),
                    sql_quantified(value, op, is_all, &array),
                    "{value:?} {op:?} {array:?}, is_all: {is_all}"
                );
            }
        }
    }
}

#[test]
fn a_day_range_means_what_the_cast_does() {
    const HOURS: usize = 24;
    let day_starts = [HOURS, 2 * HOURS];
    for op in OPS {
        let compare = |op, point| {
            Ok(Condition::Compare {
                column: 0,
                op,
                point,
            })
        };
        let range = day_range(op, 0, 1, compare).unwrap();
        for hour in (0..3 * HOURS).map(Some).chain([None]) {
            let expected = hour.map(|hour| holds(hour / HOURS, op, 1));
            assert_eq!(
                evaluate(&range, &day_starts, &[hour]),
                expected,
                "{op:?} at {hour:?}"
            );
        }
    }
}
