//! The learned fields of JSON documents, however a query writes them. Each is learned as text.

use crate::estimate::serving::ServingModel;
use crate::pg::nodes::{Expr, JsonPath, json};

/// The model's column for the text at a path in a column of table number `rel`.
pub fn column(serving: &ServingModel, rel: u32, path: &JsonPath) -> Option<usize> {
    let sources = &serving.layout.sources;
    (0..sources.len()).find(|&column| {
        let source = sources[column].as_ref();
        source.is_some_and(|source| source.attnums[..] == [path.document.attnum])
            && path.document.rti == rel
            && serving.bound.column(column).field.as_ref() == Some(&path.keys)
    })
}

/// The column whose text, read as JSON, stands in for a field's JSON value. That holds for numbers and
/// booleans, so it is for a field that `is_cast` to one, or whose documents are not learned.
pub fn column_for_json_value(
    serving: &ServingModel,
    rel: u32,
    field: Expr,
    is_cast: bool,
) -> Option<usize> {
    let path = json::path(field).filter(|path| !path.is_text)?;
    (is_cast || serving.layout.column(path.document.attnum).is_none()).then_some(())?;
    column(serving, rel, &path)
}
