//! Finds the join conditions that a workload's queries use, for a database without foreign keys.

use std::collections::{BTreeMap, BTreeSet};

use monom_pipeline::database::identifier;
use monom_pipeline::workload::{ColumnRef, Statement};

use super::read::Workload;

impl Workload {
    /// Returns the distinct joins in the form of `--joins`. A query's equalities between the same two tables are one
    /// join, on a composite key.
    pub fn join_conditions(&self) -> BTreeSet<String> {
        self.statements().flat_map(conditions).collect()
    }
}

fn conditions(statement: &Statement) -> impl Iterator<Item = String> {
    // Returns a column's name with its table's, and the table's alias.
    let side = |column: &ColumnRef| {
        let mut tables = statement.tables.iter();
        let table = tables
            .find(|table| Some(&table.alias) == column.table.as_ref() && !column.is_expression)?;
        let parts = table.schema.iter().chain([&table.name, &column.name]);
        Some((
            Vec::from_iter(parts.map(|part| identifier(part))).join("."),
            &table.alias,
        ))
    };
    let mut by_tables = BTreeMap::<_, BTreeSet<_>>::new();
    for (left, right) in &statement.joins {
        if let Some(sides) = side(left).zip(side(right)) {
            let mut sides = <[_; 2]>::from(sides);
            sides.sort();
            let [(left, left_alias), (right, right_alias)] = sides;
            by_tables
                .entry([left_alias, right_alias])
                .or_default()
                .insert(format!("{left} = {right}"));
        }
    }
    by_tables
        .into_values()
        .map(|equalities| Vec::from_iter(equalities).join(" AND "))
}

#[cfg(test)]
mod tests {
    use monom_pipeline::workload::sql::parse;

    #[test]
    fn equalities_between_two_tables_make_one_condition() {
        let statement = parse(
            "SELECT 1 FROM f, s.w AS v, p WHERE v.hour = f.hour AND f.id = p.id AND f.day = v.day",
        )
        .unwrap();
        assert_eq!(
            Vec::from_iter(super::conditions(&statement)),
            [
                r#""f"."id" = "p"."id""#,
                r#""f"."day" = "s"."w"."day" AND "f"."hour" = "s"."w"."hour""#
            ]
        );
    }
}
