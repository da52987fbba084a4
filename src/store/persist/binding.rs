//! What ties a stored model to the table that it was stored for.
//!
//! A model names its columns; a binding gives their numbers, which a rename does not change. It also
//! holds the model's expressions ready parsed, since parsing them can run their owner's code and the
//! planner may not. It is stored as JSON and is not dumped. A new field needs a default.

use monom_models::table::{Column, TableModel};
use monom_pipeline::incremental::Extent;
use serde::{Deserialize, Serialize};

use crate::drift::change::Baseline;
use crate::pg::backend::{Dependency, session, subtransaction};
use crate::pg::base::{memory, text};
use crate::pg::catalog::function::{body_checksum, is_built_in};
use crate::pg::catalog::{Attribute, Class, types};
use crate::pg::nodes::{Expr, OtherRoles, Parsed, SqlSource, parse, tree};
use crate::pg::{Oid, catalog};

#[derive(Clone, Serialize, Deserialize)]
pub struct Binding {
    /// The table's columns that the model reads.
    columns: Vec<NumberedColumn>,
    pub baseline: Baseline,
    /// The columns whose values were rewritten to change their type. An event trigger adds to it.
    #[serde(default)]
    retyped: Vec<i16>,
    #[serde(default)]
    resolved: Option<Resolved>,
    /// The losses that the user has been told of.
    #[serde(default)]
    pub reported: Vec<String>,
    /// Where the table ended at training.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extent: Option<Extent>,
}

/// Where a model that is being stored comes from.
#[derive(Clone)]
pub enum ModelOrigin {
    /// It has just been trained on this table, which then ended here.
    Trained(Option<Extent>),
    Imported,
}

#[derive(Clone, Serialize, Deserialize)]
struct NumberedColumn {
    /// As the model has it.
    name: String,
    number: i16,
}

/// What the model's names meant. OIDs and trees hold only for one table of one cluster, in one major version.
#[derive(Clone, Serialize, Deserialize)]
struct Resolved {
    cluster: u64,
    major_version: u32,
    relation: u32,
    /// For each of the model's columns, or why it could not be found.
    columns: Vec<Result<ResolvedColumn, String>>,
    /// The event triggers look here for an object that has changed.
    depends_on: Vec<u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ResolvedColumn {
    /// Beneath any domains.
    pub kind: u32,
    pub expression: Option<ParsedExpression>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ParsedExpression {
    pub written: String,
    /// As the planner will have simplified it in a query.
    pub simplified: String,
    pub collation: u32,
    pub reads: Vec<ReadColumn>,
    /// Those that are not built in.
    pub functions: Vec<FunctionBody>,
}

/// A column as an expression's trees have it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ReadColumn {
    pub number: i16,
    kind: u32,
    modifier: i32,
    collation: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FunctionBody {
    pub function: u32,
    pub checksum: Option<u32>,
}

impl From<&Attribute> for ReadColumn {
    fn from(
        &Attribute {
            attnum: number,
            type_oid: kind,
            typmod: modifier,
            collation,
            ..
        }: &Attribute,
    ) -> Self {
        Self {
            number,
            kind: kind.to_u32(),
            modifier,
            collation: collation.to_u32(),
        }
    }
}

impl ResolvedColumn {
    fn of_expression(
        Parsed {
            written,
            simplified,
        }: Parsed,
        attributes: &[Attribute],
    ) -> Self {
        let numbers = written.attnums_of(1);
        let reads = attributes
            .iter()
            .filter(|attribute| numbers.contains(&attribute.attnum));
        // Simplifying replaces a function written in SQL with those that it calls.
        let functions = tree::functions(written)
            .into_iter()
            .chain(tree::functions(simplified));
        let body = |function: Oid| FunctionBody {
            function: function.to_u32(),
            checksum: body_checksum(function),
        };
        let stored = |tree: Expr| text::from_server(&tree.serialise()).into_owned();
        let expression = ParsedExpression {
            written: stored(written),
            simplified: stored(simplified),
            collation: simplified.collation().to_u32(),
            reads: reads.map(ReadColumn::from).collect(),
            functions: functions
                .filter(|&function| !is_built_in(function))
                .map(body)
                .collect(),
        };
        Self {
            kind: simplified.type_oid().to_u32(),
            expression: Some(expression),
        }
    }

    fn depends_on(&self) -> impl Iterator<Item = u32> {
        let kind = Some(self.kind.into()).filter(|&kind| types::exists(kind));
        let of_type = kind
            .and_then(types::dependencies_if_no_user_code)
            .unwrap_or_default();
        let functions = self
            .expression
            .iter()
            .flat_map(|expression| &expression.functions);
        of_type
            .into_iter()
            .map(Dependency::object)
            .map(Oid::to_u32)
            .chain(functions.map(|body| body.function))
    }
}

impl Binding {
    /// Finds the model's columns, and the `keys` of its joins, by name.
    pub fn new(
        relation: Oid,
        class: Class,
        model: &TableModel,
        keys: &[&Column],
        origin: ModelOrigin,
    ) -> Self {
        let (is_fresh, extent) = match origin {
            ModelOrigin::Trained(extent) => (true, extent),
            ModelOrigin::Imported => (false, None),
        };
        let numbered = |Attribute {
                            name,
                            attnum: number,
                            ..
                        }| NumberedColumn { name, number };
        let mut binding = Self {
            columns: catalog::attributes(relation)
                .into_iter()
                .map(numbered)
                .collect(),
            baseline: Baseline::take(relation, class, model.description.rows, is_fresh),
            retyped: Vec::new(),
            resolved: None,
            reported: Vec::new(),
            extent,
        };
        binding.resolve(relation, model, OtherRoles::UnlessOverloaded);
        let named = || model.description.columns.iter().chain(keys.iter().copied());
        let resolved = binding
            .resolved
            .iter()
            .flat_map(|resolved| resolved.columns.iter().flatten());
        let expressions = resolved.filter_map(|column| column.expression.as_ref());
        let read: Vec<_> = expressions
            .flat_map(|expression| &expression.reads)
            .map(|read| read.number)
            .collect();
        binding.columns.retain(|bound| {
            read.contains(&bound.number) || named().any(|column| column.name == bound.name)
        });
        binding
    }

    /// Where the table ended at training, unless that was elsewhere.
    pub fn extent(&self) -> Option<&Extent> {
        self.extent
            .as_ref()
            .filter(|_| self.baseline.is_comparable())
    }

    pub fn from_json(json: &str) -> Result<Self, String> {
        serde_json::from_str(json)
            .map_err(|_| "the stored model is damaged: its binding is invalid".to_owned())
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Looks up those of the model's types and expressions that have not been found in this cluster,
    /// and gives whether that changed anything. This can run the owner's functions, as the owner.
    pub fn resolve(&mut self, relation: Oid, model: &TableModel, others: OtherRoles) -> bool {
        let attributes = self.attributes(relation);
        let source = SqlSource::Printed(others);
        let resolve = |column: &Column| {
            if !column.is_expression {
                let kind = types::base_type(self.attribute(relation, &column.name)?.type_oid);
                return has_learned_type(column, kind).map(|()| ResolvedColumn {
                    kind: kind.to_u32(),
                    expression: None,
                });
            }
            let parse = || {
                memory::with_current(|memory| {
                    let parsed =
                        parse::expression(relation, &attributes, &column.name, source, memory);
                    Ok(ResolvedColumn::of_expression(
                        parsed.map_err(|error| error.message)?,
                        &attributes,
                    ))
                })
            };
            let parsed = subtransaction::attempt(parse).flatten();
            let parsed = parsed.map_err(|why| {
                format!("the expression {} is no longer valid: {why}", column.name)
            })?;
            has_learned_type(column, parsed.kind.into()).map(|()| parsed)
        };
        let known = self.resolved(relation).unwrap_or_default();
        let known_or_resolved = |(index, column): (usize, &Column)| match known.get(index) {
            Some(Ok(known)) => Ok(known.clone()),
            _ => resolve(column),
        };
        let columns: Vec<_> = model
            .description
            .columns
            .iter()
            .enumerate()
            .map(known_or_resolved)
            .collect();
        if self.resolved(relation).is_some_and(|known| {
            known
                .iter()
                .map(Result::is_ok)
                .eq(columns.iter().map(Result::is_ok))
        }) {
            return false;
        }
        if self.resolved(relation).is_none() && !self.baseline.is_here() {
            self.columns.retain(|bound| {
                catalog::attribute(relation, bound.number)
                    .is_some_and(|found| found.name == bound.name)
            });
        }
        self.resolved = Some(Resolved {
            cluster: session::cluster_identity(),
            major_version: session::MAJOR_VERSION,
            relation: relation.to_u32(),
            depends_on: columns
                .iter()
                .flatten()
                .flat_map(ResolvedColumn::depends_on)
                .collect(),
            columns,
        });
        true
    }

    pub fn add_retyped(&mut self, numbers: &[i16]) {
        self.retyped.extend(numbers);
        self.retyped.sort_unstable();
        self.retyped.dedup();
    }

    /// `None` for a binding of 0.1.0, after `pg_upgrade`, and on a logical replica.
    pub fn resolved(&self, relation: Oid) -> Option<&[Result<ResolvedColumn, String>]> {
        let is_current = |resolved: &&Resolved| {
            resolved.cluster == session::cluster_identity()
                && resolved.major_version == session::MAJOR_VERSION
                && resolved.relation == relation.to_u32()
        };
        Some(&self.resolved.as_ref().filter(is_current)?.columns)
    }

    /// The column that the model knows by this name, whatever has become of its type and values.
    pub fn attribute_now(&self, relation: Oid, name: &str) -> Result<Attribute, String> {
        let missing = || format!("the table has no column \"{name}\"");
        let number = self
            .columns
            .iter()
            .find(|bound| bound.name == name)
            .ok_or_else(missing)?
            .number;
        let attribute = catalog::attribute(relation, number)
            .ok_or_else(|| format!("column \"{name}\" was dropped"))?;
        // In a binding from elsewhere the numbers may be another table's, so the name must agree.
        let is_from_here = || self.baseline.is_here() || self.resolved(relation).is_some();
        if attribute.name == name || is_from_here() {
            Ok(attribute)
        } else {
            Err(missing())
        }
    }

    /// The same, unless its values were rewritten.
    pub fn attribute(&self, relation: Oid, name: &str) -> Result<Attribute, String> {
        let attribute = self.attribute_now(relation, name)?;
        if self.retyped.contains(&attribute.attnum) {
            return Err(format!(
                "the values of \"{name}\" may have changed when the table was rewritten for a new column type"
            ));
        }
        Ok(attribute)
    }

    /// Those of the model's columns and expressions.
    pub fn types(&self, relation: Oid) -> impl Iterator<Item = Oid> {
        let of_columns = self
            .columns
            .iter()
            .filter_map(move |bound| catalog::attribute(relation, bound.number));
        let resolved = self.resolved(relation).unwrap_or_default().iter().flatten();
        of_columns
            .map(|attribute| attribute.type_oid)
            .chain(resolved.map(|column| column.kind.into()))
    }

    /// The columns that the model can still read, under the model's names for them.
    pub fn attributes(&self, relation: Oid) -> Vec<Attribute> {
        let renamed = |NumberedColumn { name, .. }: &NumberedColumn| {
            Some(Attribute {
                name: name.clone(),
                ..self.attribute(relation, name).ok()?
            })
        };
        self.columns.iter().filter_map(renamed).collect()
    }
}

/// `kind` is beneath any domains.
pub fn has_learned_type(column: &Column, kind: Oid) -> Result<(), String> {
    match types::name(kind) {
        name if name == column.type_name => Ok(()),
        name => Err(format!(
            "\"{}\" has type {name}, and was learned as {}",
            column.name, column.type_name
        )),
    }
}
