//! Flags that several commands share, named after the options of `monom_train()`.

use monom_pipeline::options::Options;

/// The flags that control which queries are generated.
#[derive(clap::Args)]
pub struct QueryFlags {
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

/// The training flags that `tune` keeps the same for all its runs.
#[derive(clap::Args)]
pub struct FitFlags {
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
    /// Weight of the consistency term of the loss [default: 10, or 0 for classic]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    consistency: Option<f64>,
    /// How to count: scan reads the table once, sql asks the server for every count [default: scan]
    #[arg(long, value_name = "METHOD")]
    labels: Option<String>,
    /// Where to train: auto, cpu or cuda [default: auto]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The most that each table's model may take, as 500kB [default: about 4MB]
    #[arg(long, value_name = "SIZE")]
    size: Option<String>,
}

impl QueryFlags {
    pub fn options(&self) -> Options {
        let columns = self.columns.iter().flat_map(|list| split_list(list));
        Options {
            columns: (!self.columns.is_empty()).then(|| columns.map(str::to_owned).collect()),
            queries: self.queries,
            pairs: self.pairs,
            seed: self.seed,
            threads: self.threads,
            ..Options::default()
        }
    }
}

impl FitFlags {
    pub fn options(&self, query_flags: &QueryFlags) -> Options {
        Options {
            architecture: self.architecture.clone(),
            hidden: self.hidden,
            epochs: self.epochs,
            batch_size: self.batch_size,
            labels: self.labels.clone(),
            device: self.device.clone(),
            size: self.size.clone(),
            consistency: self.consistency,
            ..query_flags.options()
        }
    }
}

/// Returns the arguments that make `train` use these options. Omits `--threads`, which affects no result.
pub fn to_arguments(options: &Options) -> Vec<String> {
    fn text(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    // Naming every field makes a new option fail to compile here.
    let Options {
        lambda,
        distance,
        c,
        architecture,
        hidden,
        epochs,
        batch_size,
        queries,
        pairs,
        seed,
        labels,
        device,
        size,
        consistency,
        columns,
        threads: _,
        workload: _,
    } = options.clone();
    let flags = [
        ("--lambda", text(lambda)),
        ("--distance", distance),
        ("--c", text(c)),
        ("--consistency", text(consistency)),
        ("--architecture", architecture),
        ("--hidden", text(hidden)),
        ("--epochs", text(epochs)),
        ("--batch-size", text(batch_size)),
        ("--queries", text(queries)),
        ("--pairs", text(pairs)),
        ("--seed", text(seed)),
        ("--labels", labels),
        ("--device", device),
        ("--size", size),
        ("--columns", columns.map(|columns| columns.join(","))),
    ];
    let words = |(flag, value): (&str, Option<String>)| match value {
        None => vec![],
        // As a separate argument, a value that starts with `-` would be parsed as a flag.
        Some(value) if value.starts_with('-') => vec![format!("{flag}={value}")],
        Some(value) => vec![flag.to_owned(), value],
    };
    flags.into_iter().flat_map(words).collect()
}

/// Joins arguments into a command line, quoted for a POSIX shell.
pub fn shell_command(arguments: &[String]) -> String {
    let is_plain =
        |character: char| character.is_ascii_alphanumeric() || "-_.,=/".contains(character);
    let quoted = |word: &String| {
        if word.chars().all(is_plain) {
            word.clone()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    };
    arguments.iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// Splits a list of expressions at the commas outside brackets and quotes.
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
