//! A binding: what ties a stored model to the table that it was stored for.
//!
//! A model names its columns, and its binding maps those names to attnums, which a rename does not change. A binding is
//! stored as JSON and is not dumped. Its keys must not change, and a new field needs a default.

use std::collections::BTreeSet;

use monom_models::table::{Column, TableModel};
use monom_pipeline::incremental::Extent;
use serde::{Deserialize, Serialize};

use super::baseline::Baseline;
use super::resolved::{Resolved, ResolvedColumn};
use crate::pg::backend::subtransaction;
use crate::pg::base::memory;
use crate::pg::catalog::{Attribute, types};
use crate::pg::nodes::{OtherRoles, SqlSource, parse};
use crate::pg::{Oid, catalog};

#[derive(Clone, Serialize, Deserialize)]
pub struct Binding {
    /// The table's columns that the model reads: directly, in an expression or as a join key.
    columns: Vec<BoundColumn>,
    pub baseline: Baseline,
    /// The attnums of the columns whose values were rewritten to change their type. An event trigger adds to them.
    #[serde(default)]
    pub retyped: BTreeSet<i16>,
    #[serde(default)]
    resolved: Option<Resolved>,
    /// The reasons for unusable columns that the user has already been told.
    #[serde(default)]
    pub reported: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extent: Option<Extent>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_by_worker: Option<MadeByWorker>,
}

/// Marks a model that no user has asked for, and that the worker may therefore drop.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct MadeByWorker {
    /// When the model was last known to be used, in seconds since 1970.
    pub used_at: f64,
}

/// Where a model that is being stored comes from.
#[derive(Clone)]
pub enum ModelOrigin {
    /// The model has just been trained on this table, which had this high-water mark.
    Trained(Option<Extent>),
    /// The model is the table's present one, whose joins have been trained again.
    Kept,
    Imported,
}

/// The model's name for a column, with the column's attnum. Release 0.1.0 stored the two as an array.
#[derive(Clone, Serialize, Deserialize)]
struct BoundColumn {
    name: String,
    #[serde(rename = "number")]
    attnum: i16,
}

impl Binding {
    /// Finds the model's columns, and the `keys` of its joins, in the table by name. `old` is the binding that it replaces.
    pub fn new(
        relation: Oid,
        model: &TableModel,
        keys: &[&Column],
        origin: ModelOrigin,
        old: Option<Self>,
    ) -> Result<Self, String> {
        let class = catalog::class(relation).ok_or("the table is gone")?;
        let take = |is_fresh| Baseline::take(relation, class, model.description.rows, is_fresh);
        let made_by_worker = old.as_ref().and_then(|old| old.made_by_worker);
        let (baseline, extent, made_by_worker) = match (origin, old) {
            (ModelOrigin::Trained(extent), _) => (take(true), extent, made_by_worker),
            (ModelOrigin::Kept, Some(old)) => (old.baseline, old.extent, made_by_worker),
            (ModelOrigin::Kept | ModelOrigin::Imported, _) => (take(false), None, None),
        };
        let attributes = catalog::attributes(relation).into_iter();
        let columns = attributes.map(|Attribute { name, attnum, .. }| BoundColumn { name, attnum });
        let mut binding = Self {
            columns: columns.collect(),
            baseline,
            retyped: BTreeSet::new(),
            resolved: None,
            reported: Vec::new(),
            extent,
            made_by_worker,
        };
        // Only parsing shows which columns the expressions read, so all are bound until then.
        binding.resolve(relation, model, OtherRoles::UnlessOverloaded);
        let resolved = binding.resolved.iter().flat_map(|all| &all.columns);
        let expressions = resolved.flatten().flat_map(|column| &column.expression);
        let reads = expressions.flat_map(|expression| &expression.reads);
        let named = model.description.columns.iter().chain(keys.iter().copied());
        binding.columns.retain(|bound| {
            reads.clone().any(|read| read.attnum == bound.attnum)
                || named.clone().any(|column| column.name == bound.name)
        });
        Ok(binding)
    }

    pub fn from_json(json: &str) -> Result<Self, String> {
        serde_json::from_str(json)
            .map_err(|_| "the stored model is damaged: its binding is invalid".to_owned())
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Returns the table's high-water mark at training, if the model was trained on this table in this database.
    pub fn extent(&self) -> Option<&Extent> {
        let extent = self.extent.as_ref()?;
        self.baseline.was_trained_here().then_some(extent)
    }

    /// Returns each of the model's columns as it was resolved, or why that failed. There are none in a binding of
    /// 0.1.0, after `pg_upgrade` or on a logical replica, until [`Self::resolve`] runs.
    pub fn resolved(&self, relation: Oid) -> Option<&[Result<ResolvedColumn, String>]> {
        let resolved = self.resolved.as_ref()?;
        resolved.is_valid_for(relation).then_some(&resolved.columns)
    }

    /// Looks up the types and parses the expressions that are not yet resolved here, and returns whether that changed
    /// the binding. Parsing can run the owner's functions, as the owner.
    pub fn resolve(&mut self, relation: Oid, model: &TableModel, others: OtherRoles) -> bool {
        let known = self.resolved(relation);
        let mut is_changed =
            known.is_none_or(|known| known.len() != model.description.columns.len());
        let mut columns = Vec::new();
        for (index, column) in model.description.columns.iter().enumerate() {
            let old = known.and_then(|known| known.get(index)?.clone().ok());
            let was_resolved = old.is_some();
            let new = old.map_or_else(|| self.resolve_column(relation, column, others), Ok);
            is_changed |= new.is_ok() != was_resolved;
            columns.push(new);
        }
        // From here on the attnums are trusted, so any that came from another database must first match by name.
        if known.is_none() && !self.baseline.is_from_this_database() {
            self.columns.retain(|bound| {
                catalog::attribute(relation, bound.attnum)
                    .is_some_and(|found| found.name == bound.name)
            });
        }
        if is_changed {
            self.resolved = Some(Resolved::new(relation, columns));
        }
        is_changed
    }

    fn resolve_column(
        &self,
        relation: Oid,
        column: &Column,
        others: OtherRoles,
    ) -> Result<ResolvedColumn, String> {
        let (name, source) = (&column.name, SqlSource::Printed(others));
        let resolved = if column.is_expression {
            let attributes = self.usable_attributes(relation);
            let parse = || {
                memory::with_current(|memory| {
                    let parsed = parse::expression(relation, &attributes, name, source, memory);
                    let parsed = parsed.map_err(|error| error.message)?;
                    Ok(ResolvedColumn::from_expression(parsed, &attributes))
                })
            };
            let parsed = subtransaction::attempt(parse).flatten();
            parsed.map_err(|why| format!("the expression {name} is no longer valid: {why}"))?
        } else {
            ResolvedColumn {
                type_oid: types::base_type(self.attribute(relation, name)?.type_oid),
                expression: None,
            }
        };
        has_learned_type(column, resolved.type_oid).map(|()| resolved)
    }

    /// Returns the column that the model knows by this name, even if it has been renamed, retyped or rewritten.
    pub fn current_attribute(&self, relation: Oid, name: &str) -> Result<Attribute, String> {
        let missing = || format!("the table has no column \"{name}\"");
        let bound = self.columns.iter().find(|bound| bound.name == name);
        let attribute = catalog::attribute(relation, bound.ok_or_else(missing)?.attnum)
            .ok_or_else(|| format!("column \"{name}\" was dropped"))?;
        // In a binding from another database the attnums may be another table's, so the name must agree.
        if attribute.name != name
            && !self.baseline.is_from_this_database()
            && self.resolved(relation).is_none()
        {
            return Err(missing());
        }
        Ok(attribute)
    }

    /// Returns the column that the model knows by this name, unless its values have been rewritten since training.
    pub fn attribute(&self, relation: Oid, name: &str) -> Result<Attribute, String> {
        let attribute = self.current_attribute(relation, name)?;
        if self.retyped.contains(&attribute.attnum) {
            return Err(format!(
                "the values of \"{name}\" may have changed when the table was rewritten for a new column type"
            ));
        }
        Ok(attribute)
    }

    /// Returns the columns that the model can still read, under the model's names for them.
    pub fn usable_attributes(&self, relation: Oid) -> Vec<Attribute> {
        let renamed = |bound: &BoundColumn| {
            let mut attribute = self.attribute(relation, &bound.name).ok()?;
            attribute.name.clone_from(&bound.name);
            Some(attribute)
        };
        self.columns.iter().filter_map(renamed).collect()
    }

    /// Returns the types of the model's columns and expressions.
    pub fn types(&self, relation: Oid) -> impl Iterator<Item = Oid> {
        let attnums = self.columns.iter().map(|bound| bound.attnum);
        let declared =
            attnums.filter_map(move |attnum| Some(catalog::attribute(relation, attnum)?.type_oid));
        let resolved = self.resolved(relation).unwrap_or_default().iter().flatten();
        declared.chain(resolved.map(|column| column.type_oid))
    }
}

/// Checks that a column was learned with a type of the same name as `base_type`, which must not be a domain.
pub fn has_learned_type(column: &Column, base_type: Oid) -> Result<(), String> {
    match types::name(base_type) {
        name if name == column.type_name => Ok(()),
        name => Err(format!(
            "\"{}\" has type {name}, and was learned as {}",
            column.name, column.type_name
        )),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::Binding;

    const WRITTEN_BY_0_1_0: &str = r#"{
        "columns": [["city", 2], ["age", 5]],
        "baseline": {"database": [7400000000000000001, 16384], "is_fresh": true, "is_family": false, "pages": 12,
                     "planned_rows": 1000.0, "analysed_rows": -1.0, "reported": [900, 2, 1], "unreported": [100, 0, 0]}
    }"#;

    const WRITTEN_BY_0_2_0: &str = r#"{
        "columns": [{"name": "city", "number": 2}, {"name": "age", "number": 5}],
        "baseline": {"database": [7400000000000000001, 16384], "is_fresh": true, "is_family": true, "pages": 12,
                     "planned_rows": 1000.0, "analysed_rows": 990.0, "reported": [900, 2, 1], "unreported": [100, 0, 0],
                     "next_transaction": 751},
        "retyped": [5],
        "resolved": {
            "cluster": 7400000000000000001, "major_version": 17, "relation": 16400,
            "columns": [
                {"Ok": {"kind": 23, "expression": null}},
                {"Ok": {"kind": 25, "expression": {
                    "written": "{FUNCEXPR}", "simplified": "{OPEXPR}", "collation": 100,
                    "reads": [{"number": 2, "kind": 1043, "modifier": 24, "collation": 100}],
                    "functions": [{"function": 16410, "checksum": 4000000000}]}}},
                {"Err": "column \"zip\" was dropped"}],
            "depends_on": [16410]},
        "reported": ["column \"zip\" was dropped"],
        "extent": {"parts": [{"relation": 16400, "file": 16405, "last_row": [11, 40]}],
                   "unread_rows": 3.0, "definitions": 42}
    }"#;

    fn parse(json: &str) -> Value {
        serde_json::from_str(json).unwrap()
    }

    fn read_and_write(json: &str) -> Value {
        parse(&Binding::from_json(json).unwrap().to_json())
    }

    #[test]
    fn a_binding_of_0_1_0_is_written_back_in_the_form_of_0_2_0() {
        let expected = json!({
            "columns": parse(WRITTEN_BY_0_2_0)["columns"],
            "baseline": parse(WRITTEN_BY_0_1_0)["baseline"],
            "retyped": [],
            "resolved": null,
            "reported": [],
        });
        assert_eq!(read_and_write(WRITTEN_BY_0_1_0), expected);
    }

    #[test]
    fn a_binding_of_0_2_0_is_written_back_unchanged() {
        assert_eq!(read_and_write(WRITTEN_BY_0_2_0), parse(WRITTEN_BY_0_2_0));
    }
}
