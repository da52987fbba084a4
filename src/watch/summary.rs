//! What a statement asks of its tables: all that advice and training need to know of it.
//!
//! It is kept as JSON in a small space, hence the short keys. Columns go by number, to outlast a renaming.

use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct QuerySummary {
    /// One for each mention of a table.
    #[serde(rename = "t")]
    pub tables: Vec<TableUse>,
    #[serde(rename = "e")]
    pub equalities: Vec<Equality>,
    #[serde(rename = "s")]
    pub may_stop_early: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableUse {
    #[serde(rename = "r")]
    pub relation: u32,
    /// Those that it is filtered or grouped on.
    #[serde(rename = "c", skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<i16>,
    /// The columns that its rows are sorted on, or whose least or greatest value is asked for.
    #[serde(rename = "s", skip_serializing_if = "Vec::is_empty")]
    pub sort_columns: Vec<i16>,
    /// Those that are equated with a value.
    #[serde(rename = "p", skip_serializing_if = "Vec::is_empty")]
    pub pinned: Vec<i16>,
    /// It has a clause that is no plain comparison of a column with a value.
    #[serde(rename = "o", skip_serializing_if = "std::ops::Not::not")]
    pub has_odd_clause: bool,
    /// Those that it is filtered on, as stored trees.
    #[serde(rename = "x", skip_serializing_if = "Vec::is_empty")]
    pub expressions: Vec<String>,
    /// Its plain comparisons, with the constants of one run.
    #[serde(rename = "f", skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
}

#[derive(Serialize, Deserialize)]
pub struct Filter {
    #[serde(rename = "c")]
    pub column: i16,
    /// SQL to follow the column's name, as `>= '5'`.
    #[serde(rename = "t")]
    pub test: String,
}

/// Between columns of two mentions.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Equality {
    /// Places in [`Outline::tables`], the lower first.
    #[serde(rename = "t")]
    pub tables: [usize; 2],
    #[serde(rename = "c")]
    pub columns: [i16; 2],
    /// One side's rows were first merged by GROUP BY or DISTINCT, or came through a recursion.
    #[serde(rename = "m", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_merged: bool,
}

impl QuerySummary {
    /// Leaves out the least needed parts until it fits.
    pub(super) fn into_json(mut self, most_bytes: usize) -> String {
        loop {
            let json = serde_json::to_string(&self).unwrap_or_default();
            if json.len() <= most_bytes {
                return json;
            }
            self.shorten();
        }
    }

    /// The equalities between each two mentions.
    pub fn joins(&self) -> Vec<Vec<Equality>> {
        let mut equalities = self.equalities.clone();
        equalities.sort_by_key(|equality| equality.tables);
        let joins = equalities.chunk_by(|left, right| left.tables == right.tables);
        joins.map(<[Equality]>::to_vec).collect()
    }

    fn shorten(&mut self) {
        let tables = &mut self.tables;
        if tables.iter().any(|table| !table.filters.is_empty()) {
            tables.iter_mut().for_each(|table| table.filters.clear());
        } else if tables.iter().any(|table| !table.expressions.is_empty()) {
            for table in tables {
                table.expressions.pop();
            }
        } else {
            let kept = tables.len() * 3 / 4;
            tables.truncate(kept);
            self.equalities.retain(|equality| equality.tables[1] < kept);
        }
    }
}
