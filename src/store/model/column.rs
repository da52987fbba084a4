//! One of a model's columns or expressions as its table now has it, or why it is lost.

use std::ffi::CString;

use monom_models::table::Column;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::pg::Oid;
use crate::pg::backend::Dependency;
use crate::pg::base::{memory, text};
use crate::pg::catalog::function::{body_checksum, is_built_in};
use crate::pg::catalog::{BtreeOrder, Comparison, types};
use crate::pg::nodes::{Expr, Keys, json};
use crate::store::persist::binding::{
    Binding, ParsedExpression, ReadColumn, ResolvedColumn, has_learned_type,
};

/// Why a part of a model does not serve. The other parts still do.
#[derive(Clone, PartialEq)]
pub struct UnusableColumn {
    pub reason: String,
    pub needs_training: bool,
}

impl From<String> for UnusableColumn {
    fn from(reason: String) -> Self {
        Self {
            reason,
            needs_training: true,
        }
    }
}

pub struct LearnedColumn {
    pub source: ColumnSource,
    /// If it is the text of a field in a column of JSON documents.
    pub field: Option<Keys>,
    /// Beneath any domains.
    pub type_oid: Oid,
    pub collation: Oid,
    pub order: BtreeOrder,
    /// How two of its own values are compared.
    pub own_comparison: CompareFunction,
    operators: Mutex<Vec<KnownOperator>>,
}

/// Where a relation has a learned column's values.
#[derive(Clone)]
pub struct ColumnSource {
    /// The numbers of the relation's columns that it reads.
    pub attnums: SmallVec<[i16; 2]>,
    pub expression: Option<Trees>,
}

/// An expression's stored trees, over table number 1.
#[derive(Clone)]
pub struct Trees {
    pub written: CString,
    pub simplified: CString,
}

/// Compares a learned column with a constant.
#[derive(Clone, Copy)]
pub struct CompareFunction {
    pub function: Oid,
    /// The type that it takes the constant as.
    pub right: Oid,
}

/// An operator of a column's order, with the column on the left.
#[derive(Clone, Copy)]
pub struct Operator {
    pub comparison: Comparison,
    pub function: CompareFunction,
}

struct KnownOperator {
    operator: Oid,
    is_commuted: bool,
    meaning: Option<Operator>,
}

/// Finds a model's columns in its table, from the catalogs alone.
pub struct ColumnFinder<'a> {
    pub relation: Oid,
    pub binding: &'a Binding,
    /// What the findings depend on, besides the table.
    pub dependencies: Vec<Dependency>,
}

impl ColumnFinder<'_> {
    /// `index` is the column's place in the model.
    pub fn find(&mut self, index: usize, column: &Column) -> Result<LearnedColumn, UnusableColumn> {
        let resolved = self
            .binding
            .resolved(self.relation)
            .and_then(|columns| columns.get(index));
        let resolved = resolved.cloned().transpose()?;
        if !column.is_expression {
            let attribute = self.binding.attribute(self.relation, &column.name)?;
            let kind = types::base_type(attribute.type_oid);
            // A type may have been renamed.
            if resolved.is_none_or(|resolved| resolved.kind != kind.to_u32()) {
                has_learned_type(column, kind)?;
            }
            let source = ColumnSource {
                attnums: SmallVec::from_slice(&[attribute.attnum]),
                expression: None,
            };
            return self.with_order(column, source, kind, attribute.collation);
        }
        // A model is loaded by any role and by triggers, so its text is never parsed here.
        let ResolvedColumn { kind, expression } = resolved.ok_or_else(|| {
            format!(
                "the expression {} has yet to be parsed by this version",
                column.name
            )
        })?;
        let expression = expression.ok_or_else(|| "the model's binding is damaged".to_owned())?;
        self.check(&expression)
            .map_err(|why| format!("the expression {} is no longer valid: {why}", column.name))?;
        let source = ColumnSource {
            attnums: expression.reads.iter().map(|read| read.number).collect(),
            expression: Some(Trees {
                written: text::to_server(&expression.written),
                simplified: text::to_server(&expression.simplified),
            }),
        };
        self.with_order(column, source, kind.into(), expression.collation.into())
    }

    fn check(&mut self, expression: &ParsedExpression) -> Result<(), &'static str> {
        self.dependencies.extend(
            expression
                .functions
                .iter()
                .map(|body| Dependency::Function(body.function.into())),
        );
        let attributes: Vec<_> = self
            .binding
            .attributes(self.relation)
            .iter()
            .map(ReadColumn::from)
            .collect();
        if !expression
            .reads
            .iter()
            .all(|read| attributes.contains(read))
        {
            return Err("a column that it reads was dropped or has another type");
        }
        if !expression
            .functions
            .iter()
            .all(|body| body_checksum(body.function.into()) == body.checksum)
        {
            return Err("a function that it calls was dropped or replaced");
        }
        Ok(())
    }

    fn with_order(
        &mut self,
        column: &Column,
        source: ColumnSource,
        kind: Oid,
        collation: Oid,
    ) -> Result<LearnedColumn, UnusableColumn> {
        if !types::exists(kind) || !types::collation_exists(collation) {
            return Err(format!("the type or collation of \"{}\" was dropped", column.name).into());
        }
        let unserved = || UnusableColumn {
            reason: format!(
                "\"{}\" is not used, because reading or sorting its type would run a user's code",
                column.name
            ),
            needs_training: false,
        };
        let order =
            BtreeOrder::of(kind).ok_or_else(|| format!("\"{}\" has no order", column.name))?;
        let function = order
            .compare_function(order.input_type, order.input_type)
            .ok_or_else(unserved)?;
        self.dependencies
            .extend(types::dependencies_if_no_user_code(kind).ok_or_else(unserved)?);
        self.dependencies
            .extend((!is_built_in(function)).then_some(Dependency::Function(function)));
        self.dependencies
            .extend((!is_built_in(collation)).then_some(Dependency::Collation(collation)));
        let own_comparison = CompareFunction {
            function,
            right: order.input_type,
        };
        let trees = source.expression.as_ref();
        let path = trees.and_then(|trees| {
            memory::with_current(|memory| json::path(Expr::deserialise(&trees.simplified, memory)))
        });
        Ok(LearnedColumn {
            field: path.filter(|path| path.is_text).map(|path| path.keys),
            source,
            type_oid: kind,
            collation,
            order,
            own_comparison,
            operators: Mutex::default(),
        })
    }
}

impl LearnedColumn {
    /// What an operator means when this column is on its left, or with `is_commuted` on its right.
    pub fn operator(&self, operator: Oid, is_commuted: bool) -> Option<Operator> {
        let is_sought =
            |known: &&KnownOperator| known.operator == operator && known.is_commuted == is_commuted;
        if let Some(known) = self.operators.lock().iter().find(is_sought) {
            return known.meaning;
        }
        let meaning = self.order.comparison(operator).and_then(|comparison| {
            let comparison = if is_commuted {
                comparison.commuted()
            } else {
                comparison
            };
            (comparison.left == self.order.input_type).then_some(())?;
            let function = self
                .order
                .compare_function(comparison.left, comparison.right)?;
            Some(Operator {
                comparison,
                function: CompareFunction {
                    function,
                    right: comparison.right,
                },
            })
        });
        // A user's operator could be dropped, and nothing here would hear of it.
        if is_built_in(operator) {
            self.operators.lock().push(KnownOperator {
                operator,
                is_commuted,
                meaning,
            });
        }
        meaning
    }
}
