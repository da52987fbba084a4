//! Formats estimators' scores as a table or as JSON, under the column names of `monom_score()`.

use monom_pipeline::score::{QErrors, Score};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// One estimator's scores. A field is `None` if it could not be measured.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Scores {
    pub q_error_p25: Option<f64>,
    pub q_error_median: Option<f64>,
    pub q_error_p75: Option<f64>,
    pub q_error_p95: Option<f64>,
    pub q_error_p99: Option<f64>,
    pub q_error_max: Option<f64>,
    pub monom: Option<f64>,
    pub monom_stddev: Option<f64>,
    pub consistency: Option<f64>,
    pub stability: Option<f64>,
    pub fidelity_a: Option<f64>,
    pub fidelity_b: Option<f64>,
    pub groups_q_error_median: Option<f64>,
    pub groups_q_error_p95: Option<f64>,
}

/// One column of the table of scores.
#[derive(Clone, Copy)]
struct Measure {
    heading: &'static str,
    value: Option<f64>,
    decimals: usize,
}

impl From<Score> for Scores {
    fn from(score: Score) -> Self {
        let Score { q_error, monom, .. } = score;
        Self {
            q_error_p25: q_error.map(|errors| errors.p25),
            q_error_median: q_error.map(|errors| errors.median),
            q_error_p75: q_error.map(|errors| errors.p75),
            q_error_p95: q_error.map(|errors| errors.p95),
            q_error_p99: q_error.map(|errors| errors.p99),
            q_error_max: q_error.map(|errors| errors.max),
            monom: monom.map(|monom| monom.mean),
            monom_stddev: monom.map(|monom| monom.stddev),
            consistency: score.consistency,
            stability: score.stability,
            fidelity_a: score.fidelity_a,
            fidelity_b: score.fidelity_b,
            ..Self::default()
        }
    }
}

impl Scores {
    pub fn with_groups(self, groups: Option<QErrors>) -> Self {
        Self {
            groups_q_error_median: groups.map(|errors| errors.median),
            groups_q_error_p95: groups.map(|errors| errors.p95),
            ..self
        }
    }

    pub fn q_errors(&self) -> Option<QErrors> {
        Some(QErrors {
            p25: self.q_error_p25?,
            median: self.q_error_median?,
            p75: self.q_error_p75?,
            p95: self.q_error_p95?,
            p99: self.q_error_p99?,
            max: self.q_error_max?,
        })
    }

    fn measures(&self) -> [Measure; 14] {
        [
            ("Q-error p25", self.q_error_p25, 2),
            ("median", self.q_error_median, 3),
            ("p75", self.q_error_p75, 2),
            ("p95", self.q_error_p95, 2),
            ("p99", self.q_error_p99, 1),
            ("max", self.q_error_max, 1),
            ("MonoM", self.monom, 4),
            ("stddev", self.monom_stddev, 3),
            ("consistency", self.consistency, 3),
            ("stability", self.stability, 2),
            ("fidelity A", self.fidelity_a, 2),
            ("fidelity B", self.fidelity_b, 2),
            ("groups median", self.groups_q_error_median, 2),
            ("groups p95", self.groups_q_error_p95, 2),
        ]
        .map(|(heading, value, decimals)| Measure {
            heading,
            value,
            decimals,
        })
    }
}

/// Returns the table's cells: a header, then a row for each estimator. Omits the columns that no estimator has.
pub fn rows<Name: ToString>(estimators: &[(Name, Scores)]) -> Vec<Vec<String>> {
    let has_value = |column: &usize| {
        estimators
            .iter()
            .any(|(_, scores)| scores.measures()[*column].value.is_some())
    };
    let headings = Scores::default().measures().map(|measure| measure.heading);
    let columns: Vec<usize> = (0..headings.len()).filter(has_value).collect();
    let header = ["estimator"]
        .into_iter()
        .chain(columns.iter().map(|column| headings[*column]))
        .map(str::to_owned);
    let row = |(name, scores): &(Name, Scores)| {
        let cell = |column: &usize| {
            let Measure {
                value, decimals, ..
            } = scores.measures()[*column];
            value.map_or("-".to_owned(), |value| format!("{value:.decimals$}"))
        };
        [name.to_string()]
            .into_iter()
            .chain(columns.iter().map(cell))
            .collect()
    };
    [header.collect()]
        .into_iter()
        .chain(estimators.iter().map(row))
        .collect()
}

/// Formats the table for a terminal, with aligned columns.
pub fn text<Name: ToString>(estimators: &[(Name, Scores)]) -> String {
    let rows = rows(estimators);
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let cell = |(column, text): (usize, &String)| match (column, width(column)) {
        (0, width) => format!("{text:<width$}"),
        (_, width) => format!("  {text:>width$}"),
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(cell).collect::<String>())
        .collect::<Vec<_>>()
        .join("\n")
}

/// Formats the scores as a JSON array of rows like those of `monom_score()`.
pub fn json(estimators: &[(&str, Scores)]) -> Value {
    let row = |(name, scores): &(&str, Scores)| {
        let mut row = json!(scores);
        row["estimator"] = json!(name);
        row
    };
    estimators.iter().map(row).collect()
}
