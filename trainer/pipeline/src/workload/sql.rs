//! Reads a user's SQL into a `Statement`. The text is parsed, never run.

use sqlparser::ast::{BinaryOperator, Expr};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{IsOptional, Parser};
use sqlparser::tokenizer::Token;

use super::condition::{self, terms};
pub use super::dialect::{MAX_DEPTH, MAX_OPERATORS};
use super::dialect::{fold, parse_expression, syntax, unnested, with_parser};
use super::operand::{self, describe};
pub use super::outline::MAX_BYTES;
use super::outline::Outline;
use super::reason::{Usable, excerpt, refuse};
use super::statement::{ColumnRef, Condition, Statement, TableRef};

pub const MAX_TABLES: usize = 64;

const NOT_A_TABLE: &str = "its FROM clause has something other than whole tables";
const OTHER_JOINS: &[Keyword] = &[
    Keyword::LEFT,
    Keyword::RIGHT,
    Keyword::FULL,
    Keyword::NATURAL,
];
const AFTER_TABLE: &[Keyword] = &[
    Keyword::WHERE,
    Keyword::JOIN,
    Keyword::INNER,
    Keyword::CROSS,
    Keyword::ON,
    Keyword::USING,
    Keyword::TABLESAMPLE,
];

/// The dotted parts of a column's name, such as schema, table and column.
pub type DottedName = Vec<String>;

/// Reads the FROM and WHERE of one SELECT.
pub fn parse(text: &str) -> Usable<Statement> {
    let outline = Outline::of(text)?;
    if !outline.with.is_empty() || outline.from.iter().any(|lexeme| lexeme.is("select")) {
        return refuse("it has a subquery");
    }
    if outline.from.iter().any(|lexeme| lexeme.is("symmetric")) {
        return refuse("BETWEEN SYMMETRIC is not supported");
    }
    let statement = with_parser(&outline.from, |parser| {
        let mut statement = Statement::default();
        read_tables(parser, &mut statement, 0)?;
        if parser.parse_keyword(Keyword::WHERE) {
            read_conditions(parser, &mut statement)?;
        }
        Ok(statement)
    })?;
    check_aliases(&statement)?;
    Ok(statement)
}

/// Reads `a.x = b.y AND s.a.z = b.w` into the two sides of each equality.
pub fn parse_join(text: &str) -> Usable<Vec<(DottedName, DottedName)>> {
    let side = |side: &Expr| match unnested(side) {
        Expr::CompoundIdentifier(parts) if parts.len() <= 3 => Ok(parts.iter().map(fold).collect()),
        other => refuse(format!(
            "{} is not of the form table.column",
            describe(other)
        )),
    };
    let equality = |term: &Expr| match term {
        Expr::BinaryOp {
            left,
            op: BinaryOperator::Eq,
            right,
        } => Ok((side(left)?, side(right)?)),
        other => refuse(format!(
            "{} is not an equality of two columns",
            describe(other)
        )),
    };
    terms(&parse_expression(text)?, &BinaryOperator::And)
        .into_iter()
        .map(equality)
        .collect()
}

fn is_next(parser: &Parser, keywords: &[Keyword]) -> bool {
    matches!(&parser.peek_token_ref().token, Token::Word(word) if keywords.contains(&word.keyword))
}

fn is_name_next(parser: &Parser) -> bool {
    matches!(parser.peek_token_ref().token, Token::Word(_))
        && !is_next(parser, OTHER_JOINS)
        && !is_next(parser, AFTER_TABLE)
}

fn read_name(parser: &mut Parser) -> Usable<String> {
    Ok(fold(&parser.parse_identifier().map_err(syntax)?))
}

/// `depth` counts the brackets around these tables.
fn read_tables(parser: &mut Parser, statement: &mut Statement, depth: usize) -> Usable<()> {
    read_item(parser, statement, depth)?;
    loop {
        if parser.consume_token(&Token::Comma)
            || parser.parse_keywords(&[Keyword::CROSS, Keyword::JOIN])
        {
            read_item(parser, statement, depth)?;
        } else if parser.parse_keyword(Keyword::JOIN)
            || parser.parse_keywords(&[Keyword::INNER, Keyword::JOIN])
        {
            read_item(parser, statement, depth)?;
            if parser.parse_keyword(Keyword::USING) {
                read_using(parser, statement)?;
            } else {
                parser.expect_keyword_is(Keyword::ON).map_err(syntax)?;
                read_conditions(parser, statement)?;
            }
        } else if is_next(parser, OTHER_JOINS) {
            return refuse("it has an outer or natural join");
        } else {
            return Ok(());
        }
    }
}

/// A table, or joins in brackets as the server prints them.
fn read_item(parser: &mut Parser, statement: &mut Statement, depth: usize) -> Usable<()> {
    if depth == MAX_TABLES || !parser.consume_token(&Token::LParen) {
        return read_table(parser, statement);
    }
    read_tables(parser, statement, depth + 1)?;
    if !parser.consume_token(&Token::RParen) || is_name_next(parser) {
        return refuse(NOT_A_TABLE);
    }
    Ok(())
}

fn read_table(parser: &mut Parser, statement: &mut Statement) -> Usable<()> {
    if !is_name_next(parser) || is_next(parser, &[Keyword::ONLY, Keyword::LATERAL]) {
        return refuse(NOT_A_TABLE);
    }
    let (mut schema, mut name) = (None, read_name(parser)?);
    if parser.consume_token(&Token::Period) {
        (schema, name) = (Some(name), read_name(parser)?);
    }
    let has_alias = parser.parse_keyword(Keyword::AS) || is_name_next(parser);
    let alias = if has_alias {
        read_name(parser)?
    } else {
        name.clone()
    };
    let goes_on = matches!(
        parser.peek_token_ref().token,
        Token::LParen | Token::Period | Token::Mul
    );
    if goes_on || is_next(parser, &[Keyword::TABLESAMPLE]) {
        return refuse(NOT_A_TABLE);
    }
    if statement.tables.len() == MAX_TABLES {
        return refuse(format!("it has more than {MAX_TABLES} tables"));
    }
    statement.tables.push(TableRef {
        schema,
        name,
        alias,
    });
    Ok(())
}

fn read_using(parser: &mut Parser, statement: &mut Statement) -> Usable<()> {
    let [left, right] = &statement.tables[..] else {
        return refuse("it joins more than two tables with USING; write the condition with ON");
    };
    for name in parser
        .parse_parenthesized_column_list(IsOptional::Mandatory, false)
        .map_err(syntax)?
    {
        let of = |table: &TableRef| ColumnRef {
            table: Some(table.alias.clone()),
            name: fold(&name),
            is_expression: false,
        };
        statement.joins.push((of(left), of(right)));
    }
    Ok(())
}

/// Sorts the terms of an ON or WHERE clause into joins and filter.
fn read_conditions(parser: &mut Parser, statement: &mut Statement) -> Usable<()> {
    let expression = parser.parse_expr().map_err(syntax)?;
    for term in terms(&expression, &BinaryOperator::And) {
        if let Expr::BinaryOp {
            left,
            op: BinaryOperator::Eq,
            right,
        } = term
            && statement.tables.len() > 1
            && let (Ok(left), Ok(right)) = (operand::column(left), operand::column(right))
            && (left.table.is_none() || left.table != right.table)
        {
            statement.joins.push((left, right));
            continue;
        }
        match condition::read(term)? {
            Condition::And(parts) => statement.filter.extend(parts),
            other => statement.filter.push(other),
        }
    }
    Ok(())
}

/// Every alias must be given to one table, and every qualifier must be an alias.
pub(super) fn check_aliases(statement: &Statement) -> Usable<()> {
    let uses = |alias: &str| {
        statement
            .tables
            .iter()
            .filter(|table| table.alias == alias)
            .count()
    };
    if let Some(table) = statement.tables.iter().find(|table| uses(&table.alias) > 1) {
        return refuse(format!(
            "the table name \"{}\" is given twice",
            excerpt(&table.alias)
        ));
    }
    let mut qualifiers = statement
        .columns()
        .filter_map(|column| column.table.as_ref());
    match qualifiers.find(|alias| uses(alias) == 0) {
        Some(alias) => refuse(format!("\"{}\" is not one of its tables", excerpt(alias))),
        None => Ok(()),
    }
}
