//! The tables, columns and join keys that queries over ranks refer to. They come from a scan, or from a model file.

use monom_models::file::ModelFile;
use monom_models::query::Gaps;
use monom_models::summary::{Dictionary, Marginal};
use monom_models::table::{Column, TableModel, TableName};

use crate::joins::Key;
use crate::scan::Source;
use crate::scope::Scope;
use crate::workload::ColumnRef;

/// All that is needed to turn a user's statement into a query over ranks, and to compare two such queries.
#[derive(Clone)]
pub struct LearnedSchema {
    pub tables: Vec<LearnedTable>,
    pub keys: Vec<LearnedKey>,
}

#[derive(Clone)]
pub struct LearnedTable {
    pub name: TableName,
    pub columns: Vec<LearnedColumn>,
    /// The table's columns of type `text`, learned or not. A cast of one to `text` does not change an expression.
    pub(super) text_columns: Vec<String>,
}

#[derive(Clone)]
pub struct LearnedColumn {
    pub column: Column,
    pub dictionary: Dictionary,
    pub marginal: Marginal,
    pub(super) gaps: Gaps,
}

/// The columns of one side of a join. Keys of one group can be joined to each other.
#[derive(Clone)]
pub struct LearnedKey {
    /// The index of the key's table, which is `None` if a model file lacks that table's model.
    pub table: Option<usize>,
    pub group: usize,
    pub columns: Vec<Column>,
}

impl LearnedSchema {
    pub fn of_scope(scope: &Scope) -> Self {
        let key = |key: &Key| LearnedKey {
            table: Some(key.table),
            group: key.group,
            columns: key.columns.iter().map(|operand| operand.column()).collect(),
        };
        Self {
            tables: scope.tables.iter().map(LearnedTable::of_source).collect(),
            keys: scope.keys.keys.iter().map(key).collect(),
        }
    }

    /// Describes a model file. Its tables and keys keep their positions.
    pub fn of_file(file: &ModelFile) -> Self {
        let key = |key: &monom_models::join::Key| LearnedKey {
            table: (file.tables.iter())
                .position(|model| file.join_position(model) == Some(key.table)),
            group: key.group,
            columns: key.columns.clone(),
        };
        let keys = file.joins.iter().flat_map(|joins| &joins.schema().keys);
        Self {
            tables: file.tables.iter().map(LearnedTable::of_model).collect(),
            keys: keys.map(key).collect(),
        }
    }
}

impl LearnedTable {
    fn of_source(source: &Source) -> Self {
        let column = |index: usize| {
            let operand = &source.operands[index];
            LearnedColumn::new(
                operand.column(),
                &source.dictionaries[index],
                &source.marginals[index],
                operand.base_type.is_categorical,
            )
        };
        let texts = source.table.attributes.iter().filter(|each| each.is_text);
        Self {
            name: source.table.name.clone(),
            columns: (0..source.operands.len()).map(column).collect(),
            text_columns: texts.map(|attribute| attribute.name.clone()).collect(),
        }
    }

    fn of_model(model: &TableModel) -> Self {
        let columns = &model.description.columns;
        let column = |(index, column): (usize, &Column)| {
            LearnedColumn::new(
                column.clone(),
                &model.dictionaries()[index],
                &model.summary().marginals()[index],
                ["text", "character varying", "bpchar"].contains(&&*column.type_name),
            )
        };
        let texts = columns.iter().filter(|column| column.type_name == "text");
        Self {
            name: model.description.table.clone(),
            columns: columns.iter().enumerate().map(column).collect(),
            text_columns: texts.map(|column| column.name.clone()).collect(),
        }
    }

    /// Returns the index of a column that name resolution has given its exact name.
    pub(super) fn column_index(&self, column: &ColumnRef) -> usize {
        let mut columns = self.columns.iter();
        let index = columns.position(|learned| learned.column.name == column.name);
        index.expect("columns are named before they are encoded")
    }
}

impl LearnedColumn {
    fn new(
        column: Column,
        dictionary: &Dictionary,
        marginal: &Marginal,
        is_categorical: bool,
    ) -> Self {
        // Only for numbers can a constant's position within a gap be interpolated.
        let first = dictionary.iter().next();
        let is_number = first.is_some_and(|value| value.parse::<f64>().is_ok());
        Self {
            column,
            dictionary: dictionary.clone(),
            marginal: marginal.clone(),
            gaps: match is_number && !is_categorical {
                true => Gaps::Interpolated,
                false => Gaps::NotInterpolated,
            },
        }
    }
}
