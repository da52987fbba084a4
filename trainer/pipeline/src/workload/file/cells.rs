//! Splits text into rows and cells, as spreadsheets and data frames write them.

/// The delimiters of cells, from the least likely to occur inside one.
pub const DELIMITERS: [u8; 3] = [b'\t', b';', b','];

pub struct Row {
    /// The line on which the row starts, counting from 1.
    pub line: usize,
    pub cells: Vec<String>,
}

/// Iterates over the rows, whose cells are unquoted and trimmed. Rows may differ in length.
pub fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    // Reading cannot fail, since the text is in memory and is valid UTF-8.
    reader.into_records().flatten().map(move |record| {
        let (line, offset) = record
            .position()
            .map_or((1, 0), |start| (start.line(), start.byte()));
        // A record's position is that of any blank lines before it.
        let before = text.as_bytes()[offset as usize..].iter();
        Row {
            line: line as usize + before.take_while(|&&byte| byte == b'\n').count(),
            cells: record.iter().map(str::to_owned).collect(),
        }
    })
}
