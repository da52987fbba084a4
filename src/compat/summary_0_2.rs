//! Reads the filters of a query summary in the form that release 0.2.0 introduced, and that `monom.stat` may still
//! hold. Each is a column and a piece of SQL to follow its name, such as `>= '5'` or `IN ('a', 'b')`.

use serde_json::Value;

use crate::watch::summary::{Filter, Operator, QuerySummary};

/// Converts any filters of the old form in `summary` to the current one.
pub fn upgrade(mut summary: QuerySummary) -> QuerySummary {
    for table in &mut summary.tables {
        let old_filters = table.old_filters.as_array().into_iter().flatten();
        table.filters.extend(old_filters.filter_map(read_filter));
    }
    summary
}

fn read_filter(old: &Value) -> Option<Filter> {
    let sql = old["t"].as_str()?;
    let operator = match sql.split_once(' ')? {
        ("IS", "NULL") => Operator::IsNull,
        ("IS", "NOT NULL") => Operator::IsNotNull,
        ("IS", "TRUE") => Operator::IsTrue,
        ("IN", _) => Operator::In,
        ("=", rest) if rest.starts_with("ANY") => Operator::Any,
        (name, _) => Operator::comparison(name)?,
    };
    Some(Filter {
        column: old["c"].as_i64()?.try_into().ok()?,
        operator,
        values: literals(sql),
    })
}

/// Returns the values of the string literals in `sql`, in which every quote and backslash was doubled.
fn literals(sql: &str) -> Vec<String> {
    let (mut rest, mut values) = (sql.chars().peekable(), Vec::new());
    while rest.any(|character| character == '\'') {
        let unescaped = || match rest.next()? {
            doubled @ ('\'' | '\\') => rest.next_if_eq(&doubled),
            plain => Some(plain),
        };
        values.push(std::iter::from_fn(unescaped).collect());
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = r#"{"t":[
        {"r":16400,"c":[1,2,3],"s":[4],"p":[2],"o":true,"x":["{VAR}"],"f":[
            {"c":1,"t":">= '5'"},{"c":2,"t":"= 'ANY ''b'''"},{"c":2,"t":"<> ''"},{"c":3,"t":"IS NOT NULL"}]},
        {"r":16410,"c":[1],"f":[
            {"c":1,"t":"IN ('a'', ''b', E'c\\\\''', '')"},{"c":2,"t":"= ANY ('{1,\"2 3\"}')"},
            {"c":3,"t":"IS NULL"},{"c":4,"t":"IS TRUE"}]},
        {"r":16420}],
        "e":[{"t":[0,1],"c":[1,2],"m":true}],"s":true}"#;

    fn filter(column: i16, operator: Operator, values: &[&str]) -> Filter {
        let values = values.iter().map(|&value| value.to_owned()).collect();
        Filter {
            column,
            operator,
            values,
        }
    }

    #[test]
    fn an_old_summary_opens_whole() {
        let summary = upgrade(serde_json::from_str(OLD).unwrap());
        let [first, second, third] = &summary.tables[..] else {
            panic!("a table is lost");
        };
        let expected = [
            filter(1, Operator::Ge, &["5"]),
            filter(2, Operator::Eq, &["ANY 'b'"]),
            filter(2, Operator::Ne, &[""]),
            filter(3, Operator::IsNotNull, &[]),
        ];
        assert_eq!(first.filters, expected);
        let expected = [
            filter(1, Operator::In, &["a', 'b", r"c\'", ""]),
            filter(2, Operator::Any, &[r#"{1,"2 3"}"#]),
            filter(3, Operator::IsNull, &[]),
            filter(4, Operator::IsTrue, &[]),
        ];
        assert_eq!(second.filters, expected);
        assert_eq!((third.relation, third.filters.len()), (16420, 0));

        assert_eq!(first.columns, [1, 2, 3]);
        assert_eq!(first.sort_columns, [4]);
        assert_eq!(first.equated_columns, [2]);
        assert_eq!(first.expressions, ["{VAR}"]);
        assert!(first.has_complex_clause && summary.may_stop_early);
        let equality = summary.equalities[0];
        assert!(equality.tables == [0, 1] && equality.columns == [1, 2] && equality.is_merged);
    }

    #[test]
    fn a_current_summary_is_unchanged() {
        let json = r#"{"t":[{"r":16400,"w":[[1,"lt",["5"]]]}],"e":[],"s":false}"#;
        let summary = upgrade(serde_json::from_str(json).unwrap());
        assert_eq!(serde_json::to_string(&summary).unwrap(), json);
    }
}
