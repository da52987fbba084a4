//! Tests that conditions reduce to exactly the rows that SQL's three-valued logic selects.

use std::cmp::Ordering;

use monom_models::query::{self, DictionaryPosition, Gaps, Op, Selection, Term, ValueSet, WHOLE};
use monom_models::summary::Marginal;

use crate::support::clause::Clause;
use crate::support::table::{Table, TableSpec};
use crate::support::{pick, seeds};

#[test]
fn a_row_is_in_the_value_sets_if_and_only_if_it_passes() {
    let (mut passing_rows, mut failing_rows) = (0, 0);
    for (seed, mut random) in seeds(0..150) {
        let table = Table::random(&mut random);
        for _ in 0..40 {
            let clauses = [3, 1].map(|depth| Clause::tree(&table, depth, &mut random));
            for _ in 0..10 {
                let row: Vec<Option<i64>> = (0..table.columns())
                    .map(|column| {
                        Some(table.constant(column, &mut random))
                            .filter(|_| pick(&[true, true, false], &mut random))
                    })
                    .collect();
                let probes: Vec<_> = row
                    .iter()
                    .map(|value| value.unwrap_or(0))
                    .enumerate()
                    .collect();
                let reduced = table.reduce(&clauses, &probes);
                let holds = |term: &Term| {
                    term.iter().all(|(column, set)| {
                        let value = row[*column].map_or(ValueSet::null(), |_| {
                            ValueSet::any_of([reduced.probes[*column]])
                        });
                        !set.intersection(&value).is_empty()
                    })
                };
                let passes = clauses
                    .iter()
                    .all(|clause| clause.evaluate(&row) == Some(true));
                let terms = reduced.alternatives.terms();
                assert_eq!(
                    terms.iter().any(holds),
                    passes,
                    "seed {seed}: {row:?} in {clauses:?}"
                );
                assert!(
                    !passes || holds(&reduced.alternatives.hull()),
                    "seed {seed}: {clauses:?}"
                );
                assert!(
                    terms.len() <= reduced.max_alternatives,
                    "seed {seed}: {clauses:?}"
                );
                passing_rows += usize::from(passes);
                failing_rows += usize::from(!passes);
            }
        }
    }
    assert!(passing_rows > 5_000, "{passing_rows} rows passed");
    assert!(failing_rows > 5_000, "{failing_rows} rows failed");
}

#[test]
fn a_complete_sample_without_gaps_marks_exactly_the_passing_rows() {
    for (seed, mut random) in seeds(0..100) {
        let spec = TableSpec {
            rows: 200,
            columns: 4,
            clusters: 7,
            sample_rows: 200,
            has_gaps: false,
        };
        let table = Table::new(spec, &mut random);
        for _ in 0..40 {
            let clauses = [3, 1].map(|depth| Clause::tree(&table, depth, &mut random));
            let query = table.query(&clauses);
            let passing: Vec<f32> = (0..200)
                .map(|row| f32::from(table.passes(row, &clauses)))
                .collect();
            assert_eq!(
                table.summary.sample().bitmap(&query),
                passing,
                "seed {seed}: {clauses:?}"
            );
            let bounds = table.summary.bounds(&query);
            assert!(
                (bounds.min..=bounds.max).contains(&table.count(&clauses)),
                "seed {seed}: {clauses:?}"
            );
        }
    }
}

/// Returns the rows selected from a column whose 80 rows hold 8 values, all in the gap before its one dictionary value.
fn selected_in_gap(comparisons: &[(Op, f64)], gaps: Gaps) -> f64 {
    let marginal = Marginal::new(&[0, 80, 0, 0], vec![8, 0]).unwrap();
    let positions: Vec<_> = comparisons
        .iter()
        .map(|&(_, fraction)| (0, DictionaryPosition::Gap { index: 0, fraction }))
        .collect();
    let fractions: Vec<_> = comparisons.iter().map(|&(_, fraction)| fraction).collect();
    let points = query::points(&positions, |a, b| fractions[a].total_cmp(&fractions[b]));
    let sets = comparisons
        .iter()
        .zip(points)
        .map(|(&(op, _), point)| ValueSet::compare(op, point));
    let set = sets.fold(ValueSet::everything(), |all, set| all.intersection(&set));
    marginal.selected_rows(&Selection::new(&set, &marginal, gaps))
}

#[test]
fn a_gap_is_divided_by_position_or_else_by_operator() {
    for (comparisons, measured, unmeasured) in [
        (&[(Op::Eq, 0.3)][..], 10.0, 10.0),
        (&[(Op::Ne, 0.3)], 80.0, 80.0),
        (&[(Op::Lt, 0.3)], 30.0, 40.0),
        (&[(Op::Gt, 0.3)], 60.0, 40.0),
        (&[(Op::Gt, 0.3), (Op::Lt, 0.55)], 30.0, 40.0),
        (&[(Op::Ge, 0.3), (Op::Le, 0.3)], 10.0, 10.0),
        (&[(Op::Gt, 0.3), (Op::Le, 0.3)], 0.0, 0.0),
        (&[(Op::Gt, 0.31), (Op::Lt, 0.3)], 0.0, 0.0),
    ] {
        assert_eq!(
            selected_in_gap(comparisons, Gaps::Interpolated),
            measured,
            "{comparisons:?}"
        );
        assert_eq!(
            selected_in_gap(comparisons, Gaps::NotInterpolated),
            unmeasured,
            "{comparisons:?}"
        );
    }
}

#[test]
fn an_inconsistent_order_or_position_still_gives_a_selection() {
    let marginal = Marginal::new(&[0, 80, 0, 0], vec![8, 0]).unwrap();
    let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater];
    for (seed, mut random) in seeds(0..300) {
        let fraction = |_| pick(&[f64::NAN, f64::INFINITY, -1.0, 0.0, 0.4, 1.0], &mut random);
        let positions: Vec<_> = (0..30)
            .map(fraction)
            .map(|fraction| (0, DictionaryPosition::Gap { index: 0, fraction }))
            .collect();
        let set = ValueSet::any_of(query::points(&positions, |_, _| pick(&orders, &mut random)));
        let fraction = Selection::new(&set, &marginal, Gaps::Interpolated).fraction_of(1);
        assert!(
            (WHOLE / 8..=WHOLE).contains(&fraction),
            "seed {seed}: {fraction}"
        );
    }
}
