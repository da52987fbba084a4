//! HTML fragments for the report. Every argument is escaped, except `charts` and `body`, which are markup.

/// More than fits on the one line of a folded entry.
const MAX_LINE_BYTES: usize = 200;

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

pub fn page(title: &str, body: &str) -> String {
    let (title, style) = (escape(title), include_str!("style.css"));
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
    )
}

pub fn paragraph(text: &str) -> String {
    format!("<p>{}</p>\n", escape(text))
}

pub fn code(text: &str) -> String {
    format!("<pre>{}</pre>\n", escape(text))
}

pub fn warning(text: &str) -> String {
    format!("<p class=\"warning\">{}</p>\n", escape(text))
}

pub fn heading(title: &str, explanation: &str) -> String {
    format!("<h2>{}</h2>\n{}", escape(title), paragraph(explanation))
}

pub fn side_by_side(charts: &[String]) -> String {
    format!("<div class=\"charts\">\n{}</div>\n", charts.concat())
}

/// Returns a table whose first row is the header.
pub fn table(rows: &[Vec<String>]) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String = cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))
            .collect();
        format!("<tr>{cells}</tr>\n")
    };
    format!(
        "<div class=\"table\"><table>\n{}</table></div>\n",
        rows.iter().enumerate().map(row).collect::<String>()
    )
}

#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Bad,
    Plain,
}

impl Tone {
    fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Bad => "bad",
            Self::Plain => "plain",
        }
    }
}

/// A number that the page opens with.
pub struct Figure {
    pub value: String,
    pub label: String,
    pub tone: Tone,
}

pub fn figures(figures: &[Figure]) -> String {
    let item = |Figure { value, label, tone }: &Figure| {
        format!(
            "<div><b class=\"{}\">{}</b>{}</div>",
            tone.class(),
            escape(value),
            escape(label)
        )
    };
    format!(
        "<div class=\"figures\">{}</div>\n",
        figures.iter().map(item).collect::<String>()
    )
}

pub fn titled_code(title: &str, text: &str) -> String {
    format!(
        "<figure><figcaption>{}</figcaption>{}</figure>\n",
        escape(title),
        code(text)
    )
}

pub fn facts(facts: &[(&str, String)]) -> String {
    let item = |(name, fact): &(&str, String)| {
        format!("<dt>{}</dt><dd>{}</dd>", escape(name), escape(fact))
    };
    format!("<dl>{}</dl>\n", facts.iter().map(item).collect::<String>())
}

/// Returns one line, of a label and as much of `code` as fits, that a click unfolds to `body`.
pub fn folded(label: &str, tone: Tone, code: &str, is_unfolded: bool, body: &str) -> String {
    format!(
        "<details{}><summary><b class=\"{}\">{}</b> <code>{}</code></summary>\n{body}</details>\n",
        if is_unfolded { " open" } else { "" },
        tone.class(),
        escape(label),
        escape(&code[..code.floor_char_boundary(MAX_LINE_BYTES)]),
    )
}

/// One row of a horizontal bar chart.
pub struct Bar {
    pub subject: String,
    pub length: f64,
    /// The bar's value as text, shown above it.
    pub value_text: String,
    pub details: Vec<String>,
}

/// Returns a bar chart in which the longest bar fills the column.
pub fn bars(bars: Vec<Bar>) -> String {
    let full_length = bars.iter().map(|bar| bar.length).fold(0.0, f64::max);
    if bars.is_empty() {
        return paragraph("None.");
    }
    let row = |bar: Bar| {
        format!(
            "<section class=\"bar\"><div><code title=\"{subject}\">{subject}</code><small>{}</small></div>\
             <div><b>{}</b><span><span style=\"width:{:.1}%\"></span></span></div></section>\n",
            escape(&bar.details.join(" · ")),
            escape(&bar.value_text),
            100.0 * bar.length / full_length,
            subject = escape(&bar.subject),
        )
    };
    bars.into_iter().map(row).collect()
}
