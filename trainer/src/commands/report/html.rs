//! HTML fragments for the report. Every argument is escaped, except `charts` and `body`, which are markup.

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

/// One row of a horizontal bar chart.
pub struct Bar {
    pub subject: String,
    pub length: f64,
    pub tone: Tone,
    /// The bar's value as text, shown above it.
    pub value_text: String,
    pub details: Vec<String>,
}

/// Returns a bar chart in which the longest bar fills the column.
pub fn bars(bars: Vec<Bar>) -> String {
    bars_up_to(bars.iter().map(|bar| bar.length).fold(0.0, f64::max), bars)
}

/// Returns a bar chart in which a bar of `full_length` fills the column.
pub fn bars_up_to(full_length: f64, bars: Vec<Bar>) -> String {
    if bars.is_empty() {
        return paragraph("None.");
    }
    let row = |bar: Bar| {
        let class = match bar.tone {
            Tone::Good => "good",
            Tone::Bad => "bad",
            Tone::Plain => "plain",
        };
        format!(
            "<section class=\"bar\"><div><code title=\"{subject}\">{subject}</code><small>{}</small></div>\
             <div><b>{}</b><span><span class=\"{class}\" style=\"width:{:.1}%\"></span></span></div></section>\n",
            escape(&bar.details.join(" · ")),
            escape(&bar.value_text),
            100.0 * bar.length / full_length,
            subject = escape(&bar.subject),
        )
    };
    bars.into_iter().map(row).collect()
}
