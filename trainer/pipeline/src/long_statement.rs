//! Shortens a long statement by cutting its lists, so that an ORM's columns leave room for FROM and WHERE.

use std::ops::Range;

const ELLIPSIS: &str = "...";
/// The keywords that start a list which may be cut down to nothing.
const LIST_STARTS: &[&str] = &["select", "returning", "set", "values", "by"];
const LIST_ENDS: &[&str] = &[
    "from",
    "where",
    "group",
    "having",
    "window",
    "order",
    "limit",
    "offset",
    "fetch",
    "union",
    "except",
    "intersect",
    "on",
    "join",
];

/// A list of columns, values or arguments, as byte offsets.
struct List {
    /// Where it may be cut: after its keyword, and after each comma.
    cuts: Vec<usize>,
    end: usize,
}

/// Returns a normalised statement with its longest lists cut, until it fits in `max_bytes` or no list is left.
pub fn shortened(sql: &str, max_bytes: usize) -> String {
    if sql.len() <= max_bytes {
        return sql.to_owned();
    }
    let lists = lists(sql);
    let mut list_bytes = max_bytes;
    loop {
        list_bytes = list_bytes * 3 / 4;
        let text = with_lists_cut(sql, &lists, list_bytes);
        if text.len() <= max_bytes || list_bytes == 0 {
            return text;
        }
    }
}

/// Keeps the items of each list that end within `list_bytes` of its first cut.
fn with_lists_cut(sql: &str, lists: &[List], list_bytes: usize) -> String {
    let removed_range = |list: &List| {
        let limit = list.cuts[0] + list_bytes;
        let cut = *list.cuts.iter().rfind(|&&cut| cut <= limit)?;
        (list.end > limit.max(cut + ELLIPSIS.len() + 1)).then_some(cut..list.end)
    };
    let mut removed: Vec<_> = lists.iter().filter_map(removed_range).collect();
    removed.sort_by_key(|range| range.start);
    let (mut text, mut copied) = (String::new(), 0);
    for Range { start, end } in removed {
        // A list may lie in the removed part of another.
        if start >= copied {
            text.extend([&sql[copied..start], " ", ELLIPSIS]);
            copied = end;
        }
    }
    text + &sql[copied..]
}

/// Finds the lists that follow a keyword or fill a pair of brackets. Those of FROM are not among them.
fn lists(sql: &str) -> Vec<List> {
    // The cuts of the list that is being read, if one is, here and outside each open bracket.
    let (mut open, mut outer) = (None::<Vec<usize>>, Vec::new());
    let (mut found, mut previous) = (Vec::new(), 0..0);
    let mut close = |cuts: Option<Vec<usize>>, end: usize| {
        found.extend(
            cuts.filter(|cuts| !cuts.is_empty())
                .map(|cuts| List { cuts, end }),
        );
    };
    for token in tokens(sql) {
        let is_any = |token: &Range<usize>, words: &[&str]| {
            words
                .iter()
                .any(|word| sql[token.clone()].eq_ignore_ascii_case(word))
        };
        if is_any(&token, &["(", "["]) {
            outer.push(open.replace(Vec::new()));
        } else if is_any(&token, &[")", "]"]) {
            close(
                std::mem::replace(&mut open, outer.pop().flatten()),
                previous.end,
            );
        } else if is_any(&token, &[","]) {
            open.iter_mut().for_each(|cuts| cuts.push(token.end));
        } else if is_any(&previous, &[".", "as", "distinct"]) {
            // A keyword here is a name, or part of IS DISTINCT FROM or DISTINCT ON.
        } else if is_any(&token, LIST_STARTS) {
            close(open.replace(vec![token.end]), previous.end);
        } else if is_any(&token, LIST_ENDS) {
            close(open.take(), previous.end);
        }
        previous = token;
    }
    close(open, previous.end);
    found
}

/// Splits text that has no literals into words, quoted names, ellipses and single signs.
fn tokens(sql: &str) -> impl Iterator<Item = Range<usize>> {
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_' || letter == '$';
    let mut end = 0;
    std::iter::from_fn(move || {
        let rest = sql[end..].trim_start();
        let length = match rest.chars().next()? {
            '"' => rest[1..].find('"').map(|closing| closing + 2),
            '.' if rest.starts_with(ELLIPSIS) => Some(ELLIPSIS.len()),
            letter if is_in_word(letter) => rest.find(|letter| !is_in_word(letter)),
            sign => Some(sign.len_utf8()),
        };
        let start = sql.len() - rest.len();
        end = start + length.unwrap_or(rest.len());
        Some(start..end)
    })
}

#[cfg(test)]
mod tests {
    use super::shortened;

    fn columns(count: usize) -> String {
        Vec::from_iter((0..count).map(|n| format!("t.\"cölumn, from {n}\""))).join(", ")
    }

    #[test]
    fn a_statement_that_fits_is_unchanged() {
        let sql = format!("SELECT {} FROM t", columns(3));
        assert_eq!(shortened(&sql, sql.len()), sql);
    }

    #[test]
    fn a_long_select_list_makes_room_for_from_and_where() {
        let rest =
            "FROM t, u JOIN v USING (a, b) WHERE a IS DISTINCT FROM $1 ORDER BY a, b LIMIT $2";
        let short = shortened(
            &format!("SELECT DISTINCT ON (a) {} {rest}", columns(500)),
            150,
        );
        assert_eq!(
            short,
            format!(
                "SELECT DISTINCT ON (a) t.\"cölumn, from 0\", t.\"cölumn, from 1\", ... {rest}"
            )
        );
    }

    #[test]
    fn every_kind_of_list_is_cut_at_any_depth() {
        let (list, values) = (columns(300), vec!["$1"; 900].join(", "));
        let sql = format!(
            "WITH w AS (UPDATE t SET {list} WHERE a IN ({values}) RETURNING {list}) \
             SELECT f({list}) FROM (SELECT {list} FROM w GROUP BY {list}) s WHERE z = $2"
        );
        let short = shortened(&sql, 400);
        assert!(short.len() <= 400, "{short}");
        for kept in [
            "... WHERE a IN ($1, ",
            "...) RETURNING",
            "... FROM w GROUP BY",
            "...) s WHERE z = $2",
        ] {
            assert!(short.contains(kept), "{short}");
        }
    }

    #[test]
    fn one_long_item_is_left_out_whole() {
        let sql = format!("SELECT {} FROM t WHERE b", vec!["a"; 500].join(" + "));
        assert_eq!(shortened(&sql, 100), "SELECT ... FROM t WHERE b");
    }

    #[test]
    fn a_shortened_statement_can_be_shortened_further() {
        let sql = format!("SELECT {} FROM t JOIN u ON a = b", columns(500));
        assert_eq!(
            shortened(&shortened(&sql, 1000), 35),
            "SELECT ... FROM t JOIN u ON a = b"
        );
    }

    #[test]
    fn unbalanced_text_is_only_shortened() {
        let sql = format!(") ] SELECT ({} \"é", columns(50));
        assert!(shortened(&sql, 10).starts_with(") ] SELECT"));
    }
}
