//! Tells the user how the server reads a date such as 04/03/2024, whose day and month depend on `DateStyle`.

use anyhow::Result;
use monom_pipeline::database::{Database, literal};
use monom_pipeline::workload::Condition;
use monom_pipeline::workload::file::FileQuery;

use super::read::Workload;
use crate::terminal;

impl Workload {
    /// Gives a notice of the server's reading of the first date that does not start with its year.
    pub fn report_date_order(&self, database: &dyn Database) -> Result<()> {
        let mut entries = self.entries.iter().enumerate();
        let Some((position, date)) =
            entries.find_map(|(position, entry)| Some((position, ambiguous_date(entry)?)))
        else {
            return Ok(());
        };
        let sql = format!(
            "SELECT pg_catalog.to_char({}::pg_catalog.date, 'FMDD FMMonth YYYY'), pg_catalog.current_setting('DateStyle')",
            literal(date)
        );
        let hint = "HINT:  For another order, set PGDATESTYLE to DMY, MDY or YMD.";
        let location = self.location(position);
        match database
            .attempt(&sql)?
            .map(|records| records.concat())
            .as_deref()
        {
            Ok([Some(reading), Some(style)]) => terminal::notice(format!(
                "{location}: as a date, {date} is read as {reading}, since DateStyle is \"{style}\"\n{hint}"
            )),
            _ => terminal::notice(format!(
                "{location}: {date} is no date under the server's DateStyle\n{hint}"
            )),
        }
        Ok(())
    }
}

/// Returns the first date among a query's constants that starts with its day or its month.
pub(super) fn ambiguous_date(entry: &FileQuery) -> Option<&str> {
    let conditions = entry
        .statement
        .iter()
        .flat_map(|statement| &statement.filter);
    let constants = conditions
        .flat_map(Condition::comparisons)
        .map(|(_, constant)| &constant.text);
    let texts = entry.sql.iter().chain(constants);
    let mut words = texts
        .flat_map(|text| text.split('\''))
        .filter_map(|part| part.split([' ', 'T']).next());
    words.find(|word| is_ambiguous_date(word))
}

fn is_ambiguous_date(word: &str) -> bool {
    let is_number = |field: &str| field.bytes().all(|byte| byte.is_ascii_digit());
    let fields = Vec::from_iter(
        word.split(['/', '.', '-'])
            .map(|field| is_number(field).then_some(field.len())),
    );
    matches!(fields[..], [Some(1 | 2), Some(1 | 2), Some(2 | 4)])
}

#[cfg(test)]
mod tests {
    use super::is_ambiguous_date;

    #[test]
    fn only_a_date_that_starts_with_its_day_or_month_is_ambiguous() {
        assert!(
            ["04/03/2024", "4.3.24", "13-03-2024"]
                .into_iter()
                .all(is_ambiguous_date)
        );
        assert!(
            !["2024-03-04", "1.2.3", "10.0.0.12", "4/3", "a/b/cd"]
                .into_iter()
                .any(is_ambiguous_date)
        );
    }
}
