//! [`QuerySummary`]: the tables, filters and joins of a statement, which is all that advice and training need of it.
//!
//! A summary is kept as JSON in a fixed space, hence the short keys. Columns go by `attnum`, to survive a rename.

use serde::{Deserialize, Serialize, Serializer};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuerySummary {
    /// One entry for each reference to a table, so a self-join has two.
    #[serde(rename = "t")]
    pub tables: Vec<TableUse>,
    #[serde(rename = "e")]
    pub equalities: Vec<Equality>,
    /// Whether some query level has a LIMIT, `min` or `max`.
    #[serde(rename = "s")]
    pub may_stop_early: bool,
    /// Whether the statement reads a security-barrier view.
    #[serde(rename = "b", skip_serializing_if = "std::ops::Not::not")]
    pub has_barrier_view: bool,
}

/// How a statement uses one reference to a table.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableUse {
    #[serde(rename = "r")]
    pub relation: u32,
    /// The role whose privileges apply, if the table is read through a view.
    #[serde(rename = "v", skip_serializing_if = "Option::is_none")]
    pub view_owner: Option<u32>,
    /// The columns that are filtered or grouped on.
    #[serde(rename = "c", skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<i16>,
    /// The columns in ORDER BY, `min` or `max`.
    #[serde(rename = "s", skip_serializing_if = "Vec::is_empty")]
    pub sort_columns: Vec<i16>,
    /// The columns that must equal a constant or a parameter.
    #[serde(rename = "p", skip_serializing_if = "Vec::is_empty")]
    pub equated_columns: Vec<i16>,
    /// Whether some clause is not a plain comparison of a column with a value, or lies below OR or NOT.
    #[serde(rename = "o", skip_serializing_if = "std::ops::Not::not")]
    pub has_complex_clause: bool,
    /// The expressions that are filtered on, as `nodeToString` writes them.
    #[serde(rename = "x", skip_serializing_if = "Vec::is_empty")]
    pub expressions: Vec<String>,
    /// The plain comparisons that every row must pass, with the values of one execution.
    #[serde(rename = "w", skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
    /// Filters that an older release saved, which only `compat::summary_0_2` can read.
    #[serde(rename = "f", skip_serializing)]
    pub old_filters: serde_json::Value,
}

/// A comparison of a column with values. To save space its JSON is an array, such as `[2,"ge",["5"]]`.
#[derive(Debug, PartialEq, Deserialize)]
pub struct Filter {
    pub column: i16,
    pub operator: Operator,
    /// The values as their type's output function prints them. They are data, and never SQL.
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operator {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    In,
    /// `= ANY`, whose one value is an array.
    Any,
    IsNull,
    IsNotNull,
    IsTrue,
}

/// An equi-join clause between two references to tables.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Equality {
    /// Indexes into [`QuerySummary::tables`], the lower first.
    #[serde(rename = "t")]
    pub tables: [usize; 2],
    #[serde(rename = "c")]
    pub columns: [i16; 2],
    /// Whether one side's rows first pass through GROUP BY, DISTINCT or a recursive CTE.
    #[serde(rename = "m", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_merged: bool,
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.column, self.operator, &self.values).serialize(serializer)
    }
}

impl Operator {
    /// Returns the comparison operator that has this name in SQL.
    pub fn comparison(name: &str) -> Option<Self> {
        let index = ["=", "<>", "<", "<=", ">", ">="]
            .iter()
            .position(|&known| known == name)?;
        Some([Self::Eq, Self::Ne, Self::Lt, Self::Le, Self::Gt, Self::Ge][index])
    }
}

impl QuerySummary {
    /// Returns the equalities, grouped by the pair of table references that they join.
    pub fn joins(&self) -> Vec<Vec<Equality>> {
        let mut equalities = self.equalities.clone();
        equalities.sort_by_key(|equality| equality.tables);
        let joins = equalities.chunk_by(|left, right| left.tables == right.tables);
        joins.map(<[Equality]>::to_vec).collect()
    }

    /// Serialises the summary into at most `max_bytes`. To fit, it drops first all filters, then each table's last
    /// expression in turn, and then a quarter of the tables at a time.
    pub(super) fn into_json(mut self, max_bytes: usize) -> String {
        loop {
            let json = serde_json::to_string(&self).unwrap_or_default();
            let tables = &mut self.tables;
            if json.len() <= max_bytes {
                return json;
            } else if tables.iter().any(|table| !table.filters.is_empty()) {
                tables.iter_mut().for_each(|table| table.filters.clear());
            } else if tables.iter().any(|table| !table.expressions.is_empty()) {
                tables
                    .iter_mut()
                    .for_each(|table| _ = table.expressions.pop());
            } else {
                let kept = tables.len() * 3 / 4;
                tables.truncate(kept);
                self.equalities.retain(|equality| equality.tables[1] < kept);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A chain of joined tables, each with a filter and two expressions.
    fn chain(length: usize) -> QuerySummary {
        let table = |_| TableUse {
            relation: 20_000,
            expressions: vec!["first".repeat(10), "second".repeat(10)],
            filters: vec![Filter {
                column: 2,
                operator: Operator::Ge,
                values: vec!["it's \"5\"".to_owned()],
            }],
            ..TableUse::default()
        };
        let equality = |right: usize| Equality {
            tables: [right - 1, right],
            columns: [1, 1],
            is_merged: false,
        };
        QuerySummary {
            tables: (0..length).map(table).collect(),
            equalities: (1..length).map(equality).collect(),
            ..QuerySummary::default()
        }
    }

    fn shortened(summary: QuerySummary, max_bytes: usize) -> QuerySummary {
        let json = summary.into_json(max_bytes);
        assert!(json.len() <= max_bytes);
        serde_json::from_str(&json).unwrap()
    }

    #[test]
    fn a_filter_is_stored_as_an_array_and_reads_back() {
        let json = chain(1).into_json(4096);
        assert!(json.contains(r#""w":[[2,"ge",["it's \"5\""]]]"#), "{json}");
        assert_eq!(
            shortened(chain(1), json.len()).tables[0].filters,
            chain(1).tables[0].filters
        );
    }

    #[test]
    fn filters_are_dropped_first_then_expressions_then_tables() {
        let mut max_bytes = chain(4).into_json(usize::MAX).len();
        for (tables, expressions) in [(4, 2), (4, 1), (4, 0), (3, 0), (2, 0), (1, 0)] {
            let summary = shortened(chain(4), max_bytes - 1);
            assert_eq!(summary.tables.len(), tables);
            for table in &summary.tables {
                assert_eq!(
                    (table.filters.len(), table.expressions.len()),
                    (0, expressions)
                );
            }
            max_bytes = summary.into_json(usize::MAX).len();
        }
    }

    #[test]
    fn no_equality_outlasts_its_tables() {
        for max_bytes in (30..4096).step_by(97) {
            let summary = shortened(chain(128), max_bytes);
            assert_eq!(
                summary.equalities.len(),
                summary.tables.len().saturating_sub(1)
            );
        }
    }

    #[test]
    fn the_equalities_of_a_composite_key_are_one_join() {
        let mut summary = chain(3);
        summary.equalities.push(Equality {
            columns: [2, 2],
            ..summary.equalities[0]
        });
        let sizes: Vec<_> = summary.joins().iter().map(Vec::len).collect();
        assert_eq!(sizes, [2, 1]);
    }
}
