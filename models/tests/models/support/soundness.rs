//! Assertions that must hold for any model file that is accepted, however it was damaged.

use monom_models::NewRows;
use monom_models::file::{FileError, ModelFile};
use monom_models::join::{Branch, Estimator, JoinEnd, JoinKind, JoinModel, JoinTree, Member};
use monom_models::query::{
    self, Alternatives, Condition, DictionaryPosition, Gaps, LocatedConstants, Query, Selection,
};
use monom_models::summary::Cell;
use monom_models::table::TableModel;
use rand::Rng;

use super::clause::OPS;
use super::{Random, pick, seeded};

/// Reads a file and, if it is accepted, uses it as the planner would. Panics if anything is amiss.
pub fn read_and_estimate(bytes: &[u8]) -> Result<(), FileError> {
    let file = ModelFile::from_bytes(bytes)?;
    let random = &mut seeded(0);
    for model in &file.tables {
        let texts = model
            .dictionaries()
            .iter()
            .flat_map(|dictionary| dictionary.iter());
        let names = model
            .description
            .columns
            .iter()
            .flat_map(|column| [column.name.as_str(), &column.type_name]);
        assert!(texts.chain(names).all(|text| !text.contains('\0')));
        read_value_sample(model, random);
        for _ in 0..8 {
            let rows = model.estimate(&any_query(model, random));
            assert!(
                (0.0..=model.summary().rows() as f64).contains(&rows),
                "a table's estimate is {rows}"
            );
        }
    }
    if let Some(joins) = &file.joins {
        estimate_joins(&file, joins, random);
    }
    ModelFile::from_bytes(&file.to_bytes()).expect("what was read can be written and read again");
    Ok(())
}

fn read_value_sample(model: &TableModel, random: &mut Random) {
    let Some(sample) = model.value_sample() else {
        return;
    };
    for (column, counts) in model.summary().marginals().iter().enumerate() {
        for cell in sample.cells(column, counts).unwrap_or_default() {
            let text = match cell {
                Cell::Null => continue,
                Cell::InDictionary(index) => model.dictionaries()[column].get(index.into()),
                Cell::InGap(index) => sample.gap_values(column).unwrap().get(index.into()),
            };
            assert!(!text.contains('\0'));
        }
    }
    let (query, passes) = (any_query(model, random), vec![true; sample.rows()]);
    let selectivity = sample.selectivity(&query, &passes, 0.5, model.description.rows);
    assert!(
        (0.0..=1.0).contains(&selectivity),
        "the value sample's selectivity is {selectivity}"
    );
}

fn estimate_joins(file: &ModelFile, joins: &JoinModel, random: &mut Random) {
    let schema = joins.schema();
    let classes = schema.key_classes(|_| true);
    let is_number = |rows: f64| {
        assert!(
            rows.is_finite() && rows >= 0.0,
            "a join's estimate is {rows}"
        )
    };
    for edge in schema.live_edges(|_| true).take(4) {
        let mut estimator = Estimator::default();
        let mut add = |key: usize| {
            let table = schema.keys[key].table;
            let model = file
                .tables
                .iter()
                .find(|model| file.join_position(model) == Some(table))?;
            let query = any_query(model, random);
            let selectivity = model.estimate(&query) / model.summary().rows() as f64;
            let member = Member::new(
                joins,
                table,
                model.summary(),
                &query,
                selectivity,
                NewRows::default(),
            );
            Some(JoinEnd {
                member: estimator.add(member)?,
                key,
            })
        };
        let [Some(from), Some(to)] = edge.keys.map(&mut add) else {
            continue;
        };
        let third = add(edge.keys[1]);
        assert_eq!(classes[from.key], classes[to.key]);
        let (outer, inner) = (
            JoinTree::of_member(from.member),
            JoinTree::of_member(to.member),
        );
        for kind in [JoinKind::Left, JoinKind::Semi, JoinKind::Anti] {
            let mut tree = outer.clone();
            if estimator.can_be_inner_side(&inner)
                && tree.attach(&Branch {
                    filter: None,
                    kind,
                    from,
                    to,
                    selectivity: 1.0,
                    tree: inner.clone(),
                })
            {
                is_number(estimator.estimate(&tree));
            }
        }
        is_number(
            estimator
                .matches_per_row(from, to)
                .map_or(0.0, |rows| rows.all + rows.passing),
        );
        estimator.equate(&[from, to].into_iter().chain(third).collect::<Vec<_>>());
        let both = outer.inner_join(&inner);
        is_number(estimator.estimate(&both));
        estimator.equate(&[from, to]);
        is_number(estimator.estimate(&third.map_or(both.clone(), |end| {
            both.inner_join(&JoinTree::of_member(end.member))
        })));
    }
}

/// A query made from nothing but the model's column dictionaries.
fn any_query(model: &TableModel, random: &mut Random) -> Query {
    let (mut positions, mut conditions) = (Vec::new(), Vec::new());
    for point in 0..random.random_range(0..4) {
        let column = random.random_range(0..model.dictionaries().len());
        let values = model.dictionaries()[column].len();
        let index = random.random_range(0..=values);
        let is_value = index < values && random.random();
        let position = if is_value {
            DictionaryPosition::Value(index)
        } else {
            DictionaryPosition::Gap {
                index,
                fraction: random.random(),
            }
        };
        positions.push((column, position));
        let compare = Condition::Compare {
            column,
            op: pick(&OPS, random),
            point,
        };
        let or_null = Condition::Or(vec![compare.clone(), Condition::IsNull { column }]);
        conditions.push(pick(&[compare, or_null], random));
    }
    if model.max_alternatives() > 1 && random.random_ratio(1, 3) {
        conditions = vec![Condition::Or(conditions)];
    }
    let points = query::points(&positions, |a, b| a.cmp(&b));
    let gaps = pick(&[Gaps::Interpolated, Gaps::NotInterpolated], random);
    let constants = LocatedConstants {
        points: &points,
        sets: &[],
    };
    Alternatives::from_conditions(&conditions, constants)
        .query(|column, set| Selection::new(set, &model.summary().marginals()[column], gaps))
}
