//! Finds the tables that a statement looks up by a unique key. No model can improve the estimate of that one row.

use crate::watch::summary::QuerySummary;

/// Returns, for each of the summary's tables, whether every column of some unique key is equated with a value or with
/// a column of another such lookup. `has_unique_key` says whether some columns of a relation include a unique key.
pub fn find(
    summary: &QuerySummary,
    mut has_unique_key: impl FnMut(u32, &[i16]) -> bool,
) -> Vec<bool> {
    let mut is_lookup = vec![false; summary.tables.len()];
    let mut is_new_lookup = |index: usize, is_lookup: &[bool]| {
        let table = &summary.tables[index];
        let mut fixed = table.equated_columns.clone();
        fixed.extend(summary.equalities.iter().filter_map(|equality| {
            let side = equality.tables.iter().position(|&table| table == index)?;
            let is_fixed = !equality.is_merged && is_lookup[equality.tables[1 - side]];
            is_fixed.then_some(equality.columns[side])
        }));
        !is_lookup[index] && !fixed.is_empty() && has_unique_key(table.relation, &fixed)
    };
    while let Some(index) = (0..is_lookup.len()).find(|&index| is_new_lookup(index, &is_lookup)) {
        is_lookup[index] = true;
    }
    is_lookup
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a summary's JSON. Relation 2 has the unique key (1, 2), and every other has the key (1).
    fn lookups(json: &str) -> Vec<bool> {
        let has_unique_key = |relation, columns: &[i16]| {
            columns.contains(&1) && (relation != 2 || columns.contains(&2))
        };
        find(&serde_json::from_str(json).unwrap(), has_unique_key)
    }

    #[test]
    fn a_whole_key_must_be_equated() {
        let json = r#"{"t":[{"p":[1]},{"p":[3]},{"c":[1]},{"r":2,"p":[1]},{"r":2,"p":[2,1]}]}"#;
        assert_eq!(lookups(json), [true, false, false, false, true]);
    }

    #[test]
    fn a_lookup_passes_along_joins_to_keys_in_any_order() {
        let json = r#"{"t":[{},{"r":2,"p":[2]},{"p":[1]},{}],
            "e":[{"t":[0,1],"c":[1,5]},{"t":[1,2],"c":[1,5]},{"t":[2,3],"c":[1,5]}]}"#;
        assert_eq!(lookups(json), [true, true, true, false]);
    }

    #[test]
    fn keys_that_are_only_joined_to_each_other_are_no_lookups() {
        assert_eq!(
            lookups(r#"{"t":[{},{}],"e":[{"t":[0,1],"c":[1,1]}]}"#),
            [false, false]
        );
    }

    #[test]
    fn a_lookup_does_not_pass_through_grouping() {
        let json = r#"{"t":[{"p":[1]},{}],"e":[{"t":[0,1],"c":[5,1],"m":true}]}"#;
        assert_eq!(lookups(json), [true, false]);
    }
}
