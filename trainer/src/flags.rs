//! Flags that several commands share. They carry the names of the options in SQL.

use monom_pipeline::options::Options;

/// The flags that decide which queries are drawn.
#[derive(clap::Args)]
pub struct Drawing {
    /// Columns or immutable expressions to use, separated by commas [default: chosen as in training]
    #[arg(long, value_name = "LIST")]
    columns: Vec<String>,
    /// Queries to generate
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    queries: Option<i64>,
    /// Directly comparable pairs to generate
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pairs: Option<i64>,
    /// Seed of every random choice [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    seed: Option<i64>,
    /// Threads to work with; results do not depend on it [default: the cores, up to 4]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    threads: Option<i64>,
}

/// The flags of fitting that `tune` does not vary.
#[derive(clap::Args)]
pub struct Fitting {
    /// The network: monotone or classic
    #[arg(long, value_name = "NAME")]
    architecture: Option<String>,
    /// Hidden units
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    hidden: Option<i64>,
    /// Passes over the training queries
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    epochs: Option<i64>,
    /// Queries in each step
    #[arg(
        long,
        alias = "batch_size",
        value_name = "N",
        allow_negative_numbers = true
    )]
    batch_size: Option<i64>,
    /// How to count: scan reads the table once, sql asks the server for every count [default: scan]
    #[arg(long, value_name = "METHOD")]
    labels: Option<String>,
    /// Where to train: auto, cpu or cuda [default: auto]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
}

impl Drawing {
    pub fn options(&self) -> Options {
        let columns = self
            .columns
            .iter()
            .flat_map(|list| split_list(list))
            .map(str::to_owned);
        let Self {
            queries,
            pairs,
            seed,
            threads,
            ..
        } = *self;
        let columns = (!self.columns.is_empty()).then(|| columns.collect());
        Options {
            columns,
            queries,
            pairs,
            seed,
            threads,
            ..Options::default()
        }
    }
}

impl Fitting {
    pub fn options(&self, drawing: &Drawing) -> Options {
        Options {
            architecture: self.architecture.clone(),
            hidden: self.hidden,
            epochs: self.epochs,
            batch_size: self.batch_size,
            labels: self.labels.clone(),
            device: self.device.clone(),
            ..drawing.options()
        }
    }
}

/// Splits at the commas that lie outside brackets and quotes.
fn split_list(list: &str) -> Vec<&str> {
    let (mut depth, mut quote) = (0, None);
    let is_separator = |character: char| {
        match (quote, character) {
            (Some(open), _) if open == character => quote = None,
            (None, '\'' | '"') => quote = Some(character),
            (None, '(' | '[') => depth += 1,
            (None, ')' | ']') => depth -= 1,
            _ => {}
        }
        character == ',' && depth == 0 && quote.is_none()
    };
    list.split(is_separator)
        .map(str::trim)
        .filter(|item| !item.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn commas_inside_an_expression_do_not_split_it() {
        let items = ["a", "left(b, 2)", "c->>'x,(y'", "\"d, e\""];
        assert_eq!(super::split_list(&items.join(", ")), items);
    }
}
