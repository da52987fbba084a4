//! Turning a query's join conditions into equivalence classes of learned keys.

use std::cmp::Reverse;

use monom_models::join::JoinEnd;

use super::schema::LearnedSchema;

/// Two columns that a query makes equal, each as its member and its name.
type Equality = [(usize, String); 2];

impl LearnedSchema {
    /// Returns the equivalence classes of keys that the equalities form, given each member's table. Fails with the
    /// reason unless learned keys account for every equality and connect the members without a cycle.
    pub(super) fn equivalence_classes(
        &self,
        tables: &[usize],
        equalities: &[Equality],
    ) -> Result<Vec<Vec<JoinEnd>>, String> {
        let mut unused: Vec<_> = equalities.iter().collect();
        let mut classes: Vec<Vec<JoinEnd>> = Vec::new();
        let mut components: Vec<_> = (0..tables.len()).collect();
        for ends in self.joinable_ends(tables) {
            let needed = self.equalities_between(ends);
            let is_written = |needed| unused.iter().any(|written| is_same(written, needed));
            if !needed.iter().all(is_written) {
                continue;
            }
            unused.retain(|written| !needed.iter().any(|needed| is_same(written, needed)));
            let has_an_end = |class: &mut Vec<JoinEnd>| ends.iter().any(|end| class.contains(end));
            let mut merged: Vec<_> = classes.extract_if(.., has_an_end).flatten().collect();
            let new: Vec<_> = ends
                .into_iter()
                .filter(|end| !merged.contains(end))
                .collect();
            let [kept, absorbed] = ends.map(|end| components[end.member]);
            if kept == absorbed && !new.is_empty() {
                return Err("its joins form a cycle".to_owned());
            }
            for component in &mut components {
                if *component == absorbed {
                    *component = kept;
                }
            }
            merged.extend(new);
            classes.push(merged);
        }
        let is_connected = components
            .iter()
            .all(|&component| component == components[0]);
        if !unused.is_empty() || !is_connected {
            return Err("its tables are not connected by learned joins alone".to_owned());
        }
        Ok(classes)
    }

    /// Returns every pair of two members' keys that are in one group. The widest come first, so that a composite key
    /// takes its equalities before a key on one of its columns can.
    fn joinable_ends(&self, tables: &[usize]) -> Vec<[JoinEnd; 2]> {
        let mut ends = Vec::new();
        for (member, &table) in tables.iter().enumerate() {
            let keys = (0..self.keys.len()).filter(|&key| self.keys[key].table == Some(table));
            ends.extend(keys.map(|key| JoinEnd { member, key }));
        }
        ends.sort_by_key(|end| Reverse(self.keys[end.key].columns.len()));
        let can_join = |[left, right]: &[JoinEnd; 2]| {
            left.member < right.member && self.keys[left.key].group == self.keys[right.key].group
        };
        let with_each = |&left: &JoinEnd| ends.iter().map(move |&right| [left, right]);
        ends.iter().flat_map(with_each).filter(can_join).collect()
    }

    /// Returns the column equalities that make two keys equal.
    fn equalities_between(&self, ends: [JoinEnd; 2]) -> Vec<Equality> {
        let column = |end: JoinEnd, index: usize| {
            (end.member, self.keys[end.key].columns[index].name.clone())
        };
        let width = self.keys[ends[0].key].columns.len();
        (0..width)
            .map(|index| ends.map(|end| column(end, index)))
            .collect()
    }
}

/// Whether two equalities are of the same columns, in either order.
fn is_same(written: &Equality, needed: &Equality) -> bool {
    needed.iter().all(|column| written.contains(column))
}
