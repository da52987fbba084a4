//! Finds a model's columns and expressions in its table, with their types and orders, or says why they are unusable.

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
use crate::store::persist::binding::{Binding, has_learned_type};
use crate::store::persist::resolved::{ParsedExpression, ReadColumn};

/// Why one of a model's columns or join keys cannot be used. The rest of the model still can.
#[derive(Clone, PartialEq)]
pub struct UnusableColumn {
    pub reason: String,
    /// Whether training again would help.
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

/// A usable column or expression of a model.
pub struct LearnedColumn {
    pub source: ColumnSource,
    /// The field's path, if the expression extracts a field of a JSON column as text.
    pub field: Option<Keys>,
    /// The base type, if the declared type is a domain.
    pub type_oid: Oid,
    pub collation: Oid,
    pub order: BtreeOrder,
    /// Compares two values of the column's own type.
    pub own_comparison: CompareFunction,
    /// The results of [`Self::operator`] for built-in operators.
    operators: Mutex<Vec<CachedOperator>>,
}

/// How a learned column's values are computed from a relation's row.
#[derive(Clone)]
pub struct ColumnSource {
    /// The column's own attnum, or those of the columns that the expression reads.
    pub attnums: SmallVec<[i16; 2]>,
    pub expression: Option<Trees>,
}

/// An expression in `nodeToString` form, as written and as the planner simplifies it. Its `Var`s have `varno` 1.
#[derive(Clone)]
pub struct Trees {
    pub written: CString,
    pub simplified: CString,
}

/// A btree comparison function that takes a learned column on its left and a constant on its right.
#[derive(Clone, Copy)]
pub struct CompareFunction {
    pub function: Oid,
    /// The type of the right argument.
    pub right: Oid,
}

/// An operator of a column's btree family, commuted if need be so that the column is on the left.
#[derive(Clone, Copy)]
pub struct Operator {
    pub comparison: Comparison,
    pub function: CompareFunction,
}

struct CachedOperator {
    /// The operator's OID, and whether the column was on its right.
    key: (Oid, bool),
    meaning: Option<Operator>,
}

/// Finds a model's columns in its table, from the catalogs alone.
pub struct ColumnFinder<'a> {
    pub relation: Oid,
    pub binding: &'a Binding,
    /// The types, functions and collations that the columns found so far depend on.
    pub dependencies: Vec<Dependency>,
}

impl ColumnFinder<'_> {
    /// Finds `column`, which has this `index` in the model.
    pub fn find(&mut self, index: usize, column: &Column) -> Result<LearnedColumn, UnusableColumn> {
        let name = &column.name;
        let all_resolved = self.binding.resolved(self.relation).unwrap_or_default();
        let resolved = all_resolved.get(index).cloned().transpose()?;
        if !column.is_expression {
            let attribute = self.binding.attribute(self.relation, name)?;
            let type_oid = types::base_type(attribute.type_oid);
            // A type with the resolved OID is accepted whatever its name, since it may have been renamed.
            if resolved.is_none_or(|resolved| resolved.type_oid != type_oid) {
                has_learned_type(column, type_oid)?;
            }
            let source = ColumnSource {
                attnums: SmallVec::from_slice(&[attribute.attnum]),
                expression: None,
            };
            return self.learned_column(name, source, type_oid, attribute.collation);
        }
        // Any role may load a model, as may a trigger, so an expression's text is never parsed here.
        let unparsed = || format!("the expression {name} has yet to be parsed by this version");
        let resolved = resolved.ok_or_else(unparsed)?;
        let damaged = || "the model's binding is damaged".to_owned();
        let expression = resolved.expression.ok_or_else(damaged)?;
        self.check_unchanged(&expression)
            .map_err(|why| format!("the expression {name} is no longer valid: {why}"))?;
        let source = ColumnSource {
            attnums: expression.reads.iter().map(|read| read.attnum).collect(),
            expression: Some(Trees {
                written: text::to_server(&expression.written),
                simplified: text::to_server(&expression.simplified),
            }),
        };
        self.learned_column(name, source, resolved.type_oid, expression.collation)
    }

    /// Checks that an expression's columns and functions are as they were when it was parsed.
    fn check_unchanged(&mut self, expression: &ParsedExpression) -> Result<(), &'static str> {
        let mut bodies = expression.functions.iter();
        for body in bodies.clone() {
            self.dependencies.push(Dependency::Function(body.function));
        }
        let attributes = self.binding.usable_attributes(self.relation);
        let current: Vec<_> = attributes.iter().map(ReadColumn::from).collect();
        if !expression.reads.iter().all(|read| current.contains(read)) {
            return Err("a column that it reads was dropped or has another type");
        }
        if !bodies.all(|body| body_checksum(body.function) == body.checksum) {
            return Err("a function that it calls was dropped or replaced");
        }
        Ok(())
    }

    /// Looks up the btree order of a column that has been found. Refuses a type that needs a user's code to be read or
    /// sorted, since planning must not run that.
    fn learned_column(
        &mut self,
        name: &str,
        source: ColumnSource,
        type_oid: Oid,
        collation: Oid,
    ) -> Result<LearnedColumn, UnusableColumn> {
        if !types::exists(type_oid) || !types::collation_exists(collation) {
            return Err(format!("the type or collation of \"{name}\" was dropped").into());
        }
        let runs_user_code = || UnusableColumn {
            reason: format!(
                "\"{name}\" is not used, because reading or sorting its type would run a user's code"
            ),
            needs_training: false,
        };
        let order = BtreeOrder::of(type_oid).ok_or_else(|| format!("\"{name}\" has no order"))?;
        let right = order.input_type;
        let function = order.compare_function(right, right);
        let function = function.ok_or_else(runs_user_code)?;
        let needed = &mut self.dependencies;
        needed.extend(types::dependencies_if_no_user_code(type_oid).ok_or_else(runs_user_code)?);
        needed.extend((!is_built_in(function)).then_some(Dependency::Function(function)));
        needed.extend((!is_built_in(collation)).then_some(Dependency::Collation(collation)));
        let path = source.expression.as_ref().and_then(|trees| {
            memory::with_current(|memory| json::path(Expr::deserialise(&trees.simplified, memory)))
        });
        Ok(LearnedColumn {
            field: path.filter(|path| path.is_text).map(|path| path.keys),
            source,
            type_oid,
            collation,
            order,
            own_comparison: CompareFunction { function, right },
            operators: Mutex::default(),
        })
    }
}

impl LearnedColumn {
    /// Returns the comparison that an operator makes with this column on its left, or with `is_commuted` on its right.
    /// Returns `None` unless the operator is in the column's btree family and takes the column's type.
    pub fn operator(&self, operator: Oid, is_commuted: bool) -> Option<Operator> {
        let key = (operator, is_commuted);
        if let Some(cached) = self.operators.lock().iter().find(|entry| entry.key == key) {
            return cached.meaning;
        }
        let meaning = self.look_up_operator(operator, is_commuted);
        // A user's operator could be dropped, and no invalidation would reach this cache.
        if is_built_in(operator) {
            self.operators.lock().push(CachedOperator { key, meaning });
        }
        meaning
    }

    fn look_up_operator(&self, operator: Oid, is_commuted: bool) -> Option<Operator> {
        let mut comparison = self.order.comparison(operator)?;
        if is_commuted {
            comparison = comparison.commuted();
        }
        let Comparison { left, right, .. } = comparison;
        if left != self.order.input_type {
            return None;
        }
        let function = self.order.compare_function(left, right)?;
        Some(Operator {
            comparison,
            function: CompareFunction { function, right },
        })
    }
}
