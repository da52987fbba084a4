//! The page's building blocks. Text goes in as text; only `charts` and `body` are markup.

pub fn escape(text: &str) -> String {
    let ampersands = text.replace('&', "&amp;");
    ampersands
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

/// The first row is the header.
pub fn table(rows: &[Vec<String>]) -> String {
    let row = |(at, cells): (usize, &Vec<String>)| {
        let tag = if at == 0 { "th" } else { "td" };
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

pub struct Bar {
    pub subject: String,
    pub length: f64,
    pub tone: Tone,
    /// What its length stands for.
    pub figure: String,
    pub facts: Vec<String>,
}

/// The longest fills its column.
pub fn bars(bars: impl Iterator<Item = Bar>) -> String {
    let bars: Vec<_> = bars.collect();
    let longest = bars.iter().map(|bar| bar.length).fold(0.0, f64::max);
    bars_up_to(longest, bars.into_iter())
}

pub fn bars_up_to(full_length: f64, bars: impl Iterator<Item = Bar>) -> String {
    let row = |bar: Bar| {
        let class = match bar.tone {
            Tone::Good => "good",
            Tone::Bad => "bad",
            Tone::Plain => "plain",
        };
        format!(
            "<section class=\"bar\"><div><code title=\"{subject}\">{subject}</code><small>{}</small></div>\
             <div><b>{}</b><span><span class=\"{class}\" style=\"width:{:.1}%\"></span></span></div></section>\n",
            escape(&bar.facts.join(" · ")),
            escape(&bar.figure),
            100.0 * bar.length / full_length,
            subject = escape(&bar.subject),
        )
    };
    let rows: String = bars.map(row).collect();
    if rows.is_empty() {
        paragraph("None.")
    } else {
        rows
    }
}
