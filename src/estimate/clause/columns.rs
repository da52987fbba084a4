//! Matches an expression in a clause to one of a model's columns.

use crate::estimate::serving::ServingModel;
use crate::pg::nodes::{Expr, ExprKind, JsonPath, json};

/// Returns the model's column for a column or learned expression of range table entry `rti`. Unlike
/// [`ServingModel::column_of`], it recognises a JSON field however the query spells the path.
pub fn learned_column(serving: &ServingModel, rti: u32, expr: Expr) -> Option<usize> {
    match ExprKind::of(expr) {
        ExprKind::Var(var) => return serving.layout.column(var.attnum).filter(|_| var.rti == rti),
        ExprKind::Constant(_) | ExprKind::Parameter => return None,
        _ => {}
    }
    if let Some(path) = json::path(expr).filter(|path| path.is_text) {
        return json_field(serving, rti, &path);
    }
    let mut sources = serving.layout.sources.iter().enumerate();
    sources.find_map(|(column, source)| {
        let trees = source.as_ref()?.expression.as_ref()?;
        let is_field = serving.bound.column(column).field.is_some();
        (!is_field && expr.equals_serialised(&trees.simplified, rti)).then_some(column)
    })
}

/// Returns the model's column for the JSON field at `path`. Every field is learned as text.
pub fn json_field(serving: &ServingModel, rti: u32, path: &JsonPath) -> Option<usize> {
    let sources = &serving.layout.sources;
    (0..sources.len()).find(|&column| {
        let source = sources[column].as_ref();
        source.is_some_and(|source| source.attnums[..] == [path.document.attnum])
            && path.document.rti == rti
            && serving.bound.column(column).field.as_ref() == Some(&path.keys)
    })
}
