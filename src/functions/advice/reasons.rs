//! Words the column `reason` of `monom_advise`.

use super::statements::Estimates;
use crate::watch::history::Misestimate;

const MAX_LISTED_NAMES: usize = 8;

/// Lists names in double quotes, and counts those beyond the first few.
pub fn list(names: impl IntoIterator<Item = String>) -> String {
    let mut quoted = names.into_iter().map(|name| format!("\"{name}\""));
    let first = Vec::from_iter(quoted.by_ref().take(MAX_LISTED_NAMES)).join(", ");
    match quoted.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

pub fn unlearned_joins(count: usize, tables: impl Iterator<Item = String>) -> String {
    match count {
        1 => format!("a join of {} is not learned", list(tables)),
        _ => format!("{count} joins of {} are not learned", list(tables)),
    }
}

/// Says how many statements some advice would help, and the worst that is known of their estimates.
pub fn misestimates(statements: &[Estimates]) -> String {
    let count = match statements.len() {
        1 => "1 statement".to_owned(),
        count => format!("{count} statements"),
    };
    let bad = statements.iter().filter_map(|estimates| match estimates {
        Estimates::Bad(misestimate) => Some(misestimate.q_error),
        Estimates::Good | Estimates::Unknown => None,
    });
    match bad.clone().flatten().reduce(f32::max) {
        Some(worst @ Misestimate::SERIOUS..) => {
            format!("{count} had estimates up to {worst:.0} times off")
        }
        _ if bad.count() > 0 => format!("{count} ran far longer than planned for"),
        _ => format!("{count} of the workload may gain"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(count: usize) -> impl Iterator<Item = String> {
        (1..=count).map(|number| number.to_string())
    }

    fn bad(q_error: Option<f32>) -> Estimates {
        Estimates::Bad(Misestimate {
            q_error,
            ..Misestimate::default()
        })
    }

    #[test]
    fn a_long_list_is_cut_short() {
        let eight = r#""1", "2", "3", "4", "5", "6", "7", "8""#;
        assert_eq!(list(names(8)), eight);
        assert_eq!(list(names(11)), format!("{eight} and 3 more"));
    }

    #[test]
    fn joins_are_counted() {
        assert_eq!(
            unlearned_joins(1, names(2)),
            r#"a join of "1", "2" is not learned"#
        );
        assert_eq!(
            unlearned_joins(2, names(2)),
            r#"2 joins of "1", "2" are not learned"#
        );
    }

    #[test]
    fn the_worst_q_error_is_given_only_if_it_is_serious() {
        let cases: [(&[Estimates], &str); 5] = [
            (
                &[bad(Some(4.0))],
                "1 statement had estimates up to 4 times off",
            ),
            (
                &[bad(Some(9.0)), bad(None), bad(Some(99.7))],
                "3 statements had estimates up to 100 times off",
            ),
            (
                &[bad(Some(3.9))],
                "1 statement ran far longer than planned for",
            ),
            (&[bad(None)], "1 statement ran far longer than planned for"),
            (
                &[Estimates::Unknown; 2],
                "2 statements of the workload may gain",
            ),
        ];
        for (statements, expected) in cases {
            assert_eq!(misestimates(statements), expected);
        }
    }
}
