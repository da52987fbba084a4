//! Reads and writes a query in the format of MSCN's workloads: `tables#joins#predicates#count`.

use super::text;
use crate::database::identifier;
use crate::workload::reason::excerpt;
use crate::workload::sql::constant::constant;
use crate::workload::sql::dialect::parse_expression;
use crate::workload::sql::{MAX_BYTES, MAX_TABLES, check_aliases};
use crate::workload::statement::{
    ColumnRef, Condition, Constant, ConstantForm, Op, Statement, TableRef, op_symbol, quote_value,
};

const OPERATORS: [Op; 6] = [Op::Lt, Op::Le, Op::Eq, Op::Ne, Op::Ge, Op::Gt];

pub fn is_header(line: &str) -> bool {
    let line = line.to_ascii_lowercase().replace(['"', ' '], "");
    line.starts_with("tables#joins#") || line.starts_with("table#join#")
}

/// Parses one line into a statement and its count, if it has one.
pub fn read(line: &str) -> Result<(Statement, Option<u64>), String> {
    if line.len() > MAX_BYTES {
        return Err(format!("the line is longer than {MAX_BYTES} bytes"));
    }
    let line = text::without_cell_marks(line);
    // These files are named .csv, so a spreadsheet may have split them at commas and saved the cells its own way.
    let from_cells = |delimiter: char| {
        let cells = split(&line, delimiter)
            .ok()?
            .into_iter()
            .map(|cell| unquote(cell).unwrap_or(cell.into()));
        read_fields(&cells.collect::<Vec<_>>().join(",")).ok()
    };
    read_fields(&line).or_else(|cause| {
        [',', ';', '\t']
            .into_iter()
            .find_map(from_cells)
            .ok_or(cause)
    })
}

fn read_fields(line: &str) -> Result<(Statement, Option<u64>), String> {
    let (tables, joins, predicates, count) = match split(line, '#')?[..] {
        [tables, joins, predicates] => (tables, joins, predicates, ""),
        [tables, joins, predicates, count] => (tables, joins, predicates, count),
        ref fields => {
            return Err(format!(
                "expected tables#joins#predicates#count, not {} field(s)",
                fields.len()
            ));
        }
    };
    let count = match text::count(count) {
        None if !count.is_empty() => {
            return Err(format!(
                "the count `{}` is not a whole number",
                excerpt(count)
            ));
        }
        count => count,
    };
    let items = split(predicates, ',')?;
    let (triples, []) = items.as_chunks() else {
        return Err(format!(
            "the predicates have {} items, not column,operator,value triples",
            items.len()
        ));
    };
    let statement = Statement {
        tables: split(tables, ',')?
            .into_iter()
            .map(read_table)
            .collect::<Result<_, _>>()?,
        joins: split(joins, ',')?
            .into_iter()
            .map(read_join)
            .collect::<Result<_, _>>()?,
        filter: triples
            .iter()
            .map(read_predicate)
            .collect::<Result<_, _>>()?,
    };
    if !(1..=MAX_TABLES).contains(&statement.tables.len()) {
        return Err(format!("a query needs from 1 to {MAX_TABLES} tables"));
    }
    check_aliases(&statement)?;
    Ok((statement, count))
}

/// Splits `text` at each unquoted `separator`. A quote opens only at the start of a word, so `O'Hare` is plain text.
fn split(text: &str, separator: char) -> Result<Vec<&str>, String> {
    let (mut items, mut start, mut open) = (Vec::new(), 0, None);
    let (mut previous, mut before_previous) = (' ', ' ');
    for (offset, character) in text.char_indices() {
        let follows_escape_mark = previous == 'E' && before_previous == ',';
        match open {
            Some(quote) if character == quote => open = None,
            Some(_) => {}
            None if character == separator || (separator == ' ' && character.is_whitespace()) => {
                items.push(text[start..offset].trim());
                start = offset + character.len_utf8();
            }
            None if "'\"".contains(character)
                && (!previous.is_alphanumeric() || follows_escape_mark) =>
            {
                open = Some(character);
            }
            None => {}
        }
        (previous, before_previous) = (character, previous);
    }
    if open.is_some() {
        return Err("a quote is not closed".to_owned());
    }
    if !text.is_empty() {
        items.push(text[start..].trim());
    }
    Ok(items)
}

fn unquote(text: &str) -> Option<String> {
    let inside = text.strip_prefix('"')?.strip_suffix('"')?;
    Some(inside.replace("\"\"", "\""))
}

fn read_name(text: &str) -> String {
    unquote(text).unwrap_or_else(|| text.to_ascii_lowercase())
}

/// Parses `name` or `qualifier.name`.
fn read_dotted(text: &str) -> Result<(Option<String>, String), String> {
    let parts: Vec<_> = split(text, '.')?.into_iter().map(read_name).collect();
    match &parts[..] {
        [name] if !name.is_empty() => Ok((None, name.clone())),
        [first, name] if !first.is_empty() && !name.is_empty() => {
            Ok((Some(first.clone()), name.clone()))
        }
        _ => Err(format!("`{}` is not a name", excerpt(text))),
    }
}

fn read_table(text: &str) -> Result<TableRef, String> {
    let words: Vec<&str> = split(text, ' ')?
        .into_iter()
        .filter(|word| !word.is_empty())
        .collect();
    let (name, alias) = match words[..] {
        [name] => (name, None),
        [name, alias] => (name, Some(alias)),
        [name, word, alias] if word.eq_ignore_ascii_case("as") => (name, Some(alias)),
        _ => {
            return Err(format!(
                "the table `{}` is not of the form `name alias`",
                excerpt(text)
            ));
        }
    };
    let (schema, name) = read_dotted(name)?;
    Ok(TableRef {
        schema,
        alias: alias.map_or_else(|| name.clone(), read_name),
        name,
    })
}

fn read_column(text: &str) -> Result<ColumnRef, String> {
    let (table, name) = read_dotted(text)?;
    Ok(ColumnRef::column(table, name))
}

fn read_join(text: &str) -> Result<(ColumnRef, ColumnRef), String> {
    match split(text, '=')?[..] {
        [left, right] if !left.ends_with(['<', '>', '!']) => {
            Ok((read_column(left)?, read_column(right)?))
        }
        _ => Err(format!(
            "the join `{}` is not of the form a.x=b.y",
            excerpt(text)
        )),
    }
}

fn read_predicate([column, symbol, value]: &[&str; 3]) -> Result<Condition, String> {
    let op = OPERATORS
        .into_iter()
        .find(|op| op_symbol(*op) == symbol.replace("!=", "<>"));
    let op = op.ok_or_else(|| {
        format!(
            "`{}` is not one of the operators < <= = <> >= >",
            excerpt(symbol)
        )
    })?;
    let column = read_column(column)?;
    Ok(Condition::compare(column, op, read_value(value)?))
}

fn read_value(text: &str) -> Result<Constant, String> {
    if text.is_empty() {
        return Err("a predicate has no value; write the empty string as ''".to_owned());
    }
    if !text.starts_with('\'') && !text.starts_with("E'") {
        return Ok(Constant::untyped(
            unquote(text).unwrap_or_else(|| text.to_owned()),
        ));
    }
    parse_expression(text)
        .ok()
        .as_ref()
        .and_then(constant)
        .ok_or_else(|| format!("the value {} is not a literal", excerpt(text)))
}

/// Formats a query as one line. Returns `None` unless its filter has only comparisons with untyped values.
pub fn write(statement: &Statement, count: Option<u64>) -> Option<String> {
    let table = |table: &TableRef| {
        Some(format!(
            "{} {}",
            write_dotted(&table.schema, &table.name)?,
            write_name(&table.alias)?
        ))
    };
    let join = |(left, right): &(ColumnRef, ColumnRef)| {
        Some(format!("{}={}", write_column(left)?, write_column(right)?))
    };
    let tables = comma_list(statement.tables.iter().map(table))?;
    let joins = comma_list(statement.joins.iter().map(join))?;
    let predicates = comma_list(statement.filter.iter().map(write_predicate))?;
    let count = count.map(|count| count.to_string()).unwrap_or_default();
    Some(format!("{tables}#{joins}#{predicates}#{count}"))
}

fn comma_list(items: impl Iterator<Item = Option<String>>) -> Option<String> {
    Some(items.collect::<Option<Vec<_>>>()?.join(","))
}

fn write_predicate(condition: &Condition) -> Option<String> {
    match condition {
        Condition::Compare { column, op, value } if value.form == ConstantForm::Untyped => {
            let value = &value.text;
            let is_plain = |each: char| each.is_alphanumeric() || "+-.:_/<=> ".contains(each);
            let is_bare = !value.is_empty() && value.trim() == value && value.chars().all(is_plain);
            let value = if is_bare {
                value.clone()
            } else {
                quote_value(value)
            };
            Some(format!(
                "{},{},{value}",
                write_column(column)?,
                op_symbol(*op)
            ))
        }
        Condition::And(terms) if !terms.is_empty() => comma_list(terms.iter().map(write_predicate)),
        _ => None,
    }
}

fn write_column(column: &ColumnRef) -> Option<String> {
    write_dotted(&column.table, &column.name).filter(|_| !column.is_expression)
}

fn write_dotted(qualifier: &Option<String>, name: &str) -> Option<String> {
    match qualifier {
        Some(qualifier) => Some(format!("{}.{}", write_name(qualifier)?, write_name(name)?)),
        None => write_name(name),
    }
}

fn write_name(name: &str) -> Option<String> {
    // A table named "select" would make the line look like SQL.
    let is_bare = name != "select"
        && name
            .chars()
            .all(|each| matches!(each, 'a'..='z' | '0'..='9' | '_'));
    match is_bare {
        _ if name.is_empty() || name.contains(['\n', '\r']) => None,
        true => Some(name.to_owned()),
        false => Some(identifier(name)),
    }
}
