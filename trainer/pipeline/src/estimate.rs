//! Estimates a query over ranks with trained models, without a planner and without rounding.

use monom_models::NewRows;
use monom_models::file::ModelFile;
use monom_models::join::{Estimator, JoinModel, Member};
use monom_models::network::Architecture;
use monom_models::table::TableModel;

use crate::queries::{Scan, Select};

/// Whether a network can encode the query. The published MSCN takes only conjunctions, and each table at most once.
pub fn can_encode(architecture: Architecture, select: &Select) -> bool {
    let mut scans = select.scans.iter();
    let has_alternatives = scans.any(|scan| !scan.query.alternatives.is_empty());
    architecture == Architecture::Monotone || !(has_alternatives || select.repeats_a_table())
}

/// Returns the rows of a query that is bound to the file's own schema, or `None` if its network cannot encode it.
pub fn from_file(file: &ModelFile, select: &Select) -> Option<f64> {
    let is_encoded_by = |architecture| can_encode(architecture, select);
    if let [scan] = &select.scans[..] {
        let model = &file.tables[scan.table];
        return is_encoded_by(model.trained().architecture).then(|| table_rows(model, scan));
    }
    let joins = file.joins.as_ref()?;
    if !is_encoded_by(joins.trained().architecture) {
        return None;
    }
    let member = |scan: &Scan| {
        let model = &file.tables[scan.table];
        let table = file.join_position(model)?;
        Some(join_member(joins, table, model, scan))
    };
    let members: Vec<_> = select.scans.iter().map(member).collect::<Option<_>>()?;
    let mut estimator = join_estimator(members, select);
    Some(estimator.rows_of(estimator.all_members()))
}

/// Returns the rows of the whole table that pass a scan's filters.
pub fn table_rows(model: &TableModel, scan: &Scan) -> f64 {
    let rows_per_row_read = model.description.rows as f64 / model.summary().rows() as f64;
    model.estimate(&scan.query) * rows_per_row_read
}

/// Returns a scan as a member of a join. `table` is its table's index in the join model.
pub(crate) fn join_member<'a>(
    joins: &'a JoinModel,
    table: usize,
    model: &TableModel,
    scan: &Scan,
) -> Member<&'a JoinModel> {
    let summary = model.summary();
    let selectivity = model.estimate(&scan.query) / summary.rows() as f64;
    let new_rows = NewRows::default();
    Member::new(joins, table, summary, &scan.query, selectivity, new_rows)
}

/// Returns an estimator loaded with a member for each of the query's scans, and with its equivalence classes.
pub(crate) fn join_estimator<'a>(
    members: impl IntoIterator<Item = Member<&'a JoinModel>>,
    select: &Select,
) -> Estimator<&'a JoinModel> {
    let mut estimator = Estimator::default();
    for member in members {
        estimator.add(member);
    }
    for class in &select.classes {
        estimator.equate(class);
    }
    estimator
}
