//! Numbers, times and plans as the report prints them.

pub fn format_time(ms: f64) -> String {
    match ms {
        ..10.0 => format!("{ms:.2} ms"),
        ..1000.0 => format!("{ms:.0} ms"),
        ..120_000.0 => format!("{:.1} s", ms / 1e3),
        ..7_200_000.0 => format!("{:.0} min", ms / 60e3),
        _ => format!("{:.1} h", ms / 3600e3),
    }
}

/// Cuts a timestamp of `to_json` down to its minute. The session's time zone is UTC.
pub fn minute(timestamp: &str) -> String {
    timestamp.get(..16).unwrap_or(timestamp).replace('T', " ") + " UTC"
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn as_sentence(clause: &str) -> String {
    let mut letters = clause.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}

/// Lays a plan of `monom_queries` out as EXPLAIN does, with each node's inputs indented below it.
pub fn plan_tree(line: &str) -> String {
    let (mut tree, mut depth, mut rest) = (String::new(), 0_usize, line);
    while let Some(position) = rest.find(['(', ')', ',', ';']) {
        tree += rest[..position].trim_end();
        let sign = rest.as_bytes()[position];
        depth = match sign {
            b'(' => depth + 1,
            b')' => depth.saturating_sub(1),
            _ => depth,
        };
        if sign != b')' {
            tree += &format!("\n{}", "  ".repeat(depth));
        }
        rest = rest[position + 1..].trim_start();
    }
    tree + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_is_indented_by_its_brackets() {
        let line = "Limit (Hash Join (Seq Scan on a, Hash (Seq Scan on b))); SubPlan: Result";
        let tree =
            "Limit\n  Hash Join\n    Seq Scan on a\n    Hash\n      Seq Scan on b\nSubPlan: Result";
        assert_eq!(plan_tree(line), tree);
        assert_eq!(
            plan_tree("Sort (Seq Scan on é))) Seq Sc"),
            "Sort\n  Seq Scan on éSeq Sc"
        );
    }

    #[test]
    fn a_time_gets_a_unit_that_suits_it() {
        let times = [0.5, 42.0, 1500.0, 600e3, 9e6].map(format_time);
        assert_eq!(times, ["0.50 ms", "42 ms", "1.5 s", "10 min", "2.5 h"]);
    }
}
