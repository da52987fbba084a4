//! The part of a binding that holds the model's types and expressions as OIDs and parsed trees.
//!
//! Parsing an expression can run its owner's code, which the planner may not do, so it is done when the model is
//! stored. All of this is stored as JSON, under keys that must not change.

use serde::{Deserialize, Serialize};

use crate::pg::Oid;
use crate::pg::backend::{Dependency, session};
use crate::pg::base::text;
use crate::pg::catalog::function::{body_checksum, is_built_in};
use crate::pg::catalog::{Attribute, types};
use crate::pg::nodes::{Expr, Parsed, tree};

/// A model's columns, resolved for one table of one database cluster in one major version, and valid only there.
#[derive(Clone, Serialize, Deserialize)]
pub struct Resolved {
    cluster: u64,
    major_version: u32,
    relation: Oid,
    /// Each of the model's columns, or why it could not be resolved.
    pub columns: Vec<Result<ResolvedColumn, String>>,
    /// The types and functions that the columns use. The event triggers search the JSON for a changed object's OID.
    depends_on: Vec<Oid>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ResolvedColumn {
    /// The base type, if the declared type is a domain.
    #[serde(rename = "kind")]
    pub type_oid: Oid,
    pub expression: Option<ParsedExpression>,
}

/// A learned expression's trees in `nodeToString` form, and what must stay unchanged for them to be valid.
#[derive(Clone, Serialize, Deserialize)]
pub struct ParsedExpression {
    pub written: String,
    /// The tree after constant folding and inlining, as the planner has it in a query.
    pub simplified: String,
    pub collation: Oid,
    pub reads: Vec<ReadColumn>,
    /// The functions that the expression calls, except built-in ones.
    pub functions: Vec<FunctionBody>,
}

/// A column that an expression reads, as the expression's `Var`s describe it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ReadColumn {
    #[serde(rename = "number")]
    pub attnum: i16,
    #[serde(rename = "kind")]
    type_oid: Oid,
    #[serde(rename = "modifier")]
    typmod: i32,
    collation: Oid,
}

/// A function with a checksum of its definition, which shows whether it has been replaced.
#[derive(Clone, Serialize, Deserialize)]
pub struct FunctionBody {
    pub function: Oid,
    pub checksum: Option<u32>,
}

impl Resolved {
    pub fn new(relation: Oid, columns: Vec<Result<ResolvedColumn, String>>) -> Self {
        let mut depends_on = Vec::new();
        for column in columns.iter().flatten() {
            if types::exists(column.type_oid) {
                let of_type = types::dependencies_if_no_user_code(column.type_oid);
                depends_on.extend(of_type.into_iter().flatten().map(Dependency::object));
            }
            if let Some(expression) = &column.expression {
                depends_on.extend(expression.functions.iter().map(|body| body.function));
            }
        }
        Self {
            cluster: session::cluster_identity(),
            major_version: session::MAJOR_VERSION,
            relation,
            columns,
            depends_on,
        }
    }

    pub fn is_valid_for(&self, relation: Oid) -> bool {
        self.cluster == session::cluster_identity()
            && self.major_version == session::MAJOR_VERSION
            && self.relation == relation
    }
}

impl ResolvedColumn {
    /// Describes an expression that has just been parsed over a table with these `attributes`.
    pub fn from_expression(parsed: Parsed, attributes: &[Attribute]) -> Self {
        let attnums = parsed.written.attnums_of(1);
        let is_read = |column: &&Attribute| attnums.contains(&column.attnum);
        let reads = attributes.iter().filter(is_read);
        // Simplifying inlines a function written in SQL, so each tree may call functions that the other does not.
        let mut functions = tree::functions(parsed.written);
        functions.extend(tree::functions(parsed.simplified));
        functions.retain(|&function| !is_built_in(function));
        let body = |function| FunctionBody {
            function,
            checksum: body_checksum(function),
        };
        let serialise = |tree: Expr| text::from_server(&tree.serialise()).into_owned();
        Self {
            type_oid: parsed.simplified.type_oid(),
            expression: Some(ParsedExpression {
                written: serialise(parsed.written),
                simplified: serialise(parsed.simplified),
                collation: parsed.simplified.collation(),
                reads: reads.map(ReadColumn::from).collect(),
                functions: functions.into_iter().map(body).collect(),
            }),
        }
    }
}

impl From<&Attribute> for ReadColumn {
    fn from(attribute: &Attribute) -> Self {
        Self {
            attnum: attribute.attnum,
            type_oid: attribute.type_oid,
            typmod: attribute.typmod,
            collation: attribute.collation,
        }
    }
}
