//! Reads a user's SQL into a `Statement`. The text is parsed, never run.

use sqlparser::ast::{BinaryOperator, Expr};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{IsOptional, Parser};
use sqlparser::tokenizer::Token;

use super::condition::{self, terms};
pub use super::dialect::{MAX_BYTES, MAX_DEPTH, MAX_OPERATORS};
use super::dialect::{Reason, excerpt, refuse, with_parser};
use super::operand::{self, describe, fold, unnested};
use super::statement::{ColumnRef, Condition, Statement, TableRef};

pub const MAX_TABLES: usize = 64;

/// Clauses after WHERE, which do not change the rows of FROM and WHERE.
const LATER_CLAUSES: &[Keyword] = &[
    Keyword::GROUP,
    Keyword::HAVING,
    Keyword::WINDOW,
    Keyword::ORDER,
    Keyword::LIMIT,
    Keyword::OFFSET,
    Keyword::FETCH,
    Keyword::FOR,
];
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

/// Reads the FROM and WHERE of one SELECT. The error is the reason that it cannot be used.
pub fn parse(text: &str) -> Result<Statement, String> {
    with_parser(text, |parser| {
        if !parser.parse_keyword(Keyword::SELECT) {
            return refuse("it is not a plain SELECT");
        }
        skip_select_list(parser)?;
        refuse_second_query(parser)?;
        let mut statement = Statement::default();
        read_tables(parser, &mut statement)?;
        if parser.parse_keyword(Keyword::WHERE) {
            add_conditions(&parser.parse_expr()?, &mut statement)?;
        }
        let next = parser.peek_token().token;
        if !matches!(next, Token::EOF | Token::SemiColon) && !is_one_of(&next, LATER_CLAUSES) {
            return refuse(format!("syntax error at or near `{}`", excerpt(&next)));
        }
        check_aliases(&statement)?;
        Ok(statement)
    })
}

/// Reads `a.x = b.y AND s.a.z = b.w` into the two sides of each equality.
pub fn parse_join(text: &str) -> Result<Vec<(DottedName, DottedName)>, String> {
    with_parser(text, |parser| {
        let expression = parser.parse_expr()?;
        parser.expect_token(&Token::EOF)?;
        let side = |side: &Expr| match unnested(side) {
            Expr::CompoundIdentifier(parts) if parts.len() <= 3 => {
                Ok(parts.iter().map(fold).collect())
            }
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
        terms(&expression, &BinaryOperator::And)
            .into_iter()
            .map(equality)
            .collect()
    })
}

fn is_one_of(token: &Token, keywords: &[Keyword]) -> bool {
    matches!(token, Token::Word(word) if keywords.contains(&word.keyword))
}

/// Moves past FROM. What is selected does not matter, so it need not be SQL that we can parse.
fn skip_select_list(parser: &mut Parser) -> Result<(), Reason> {
    let (mut depth, mut previous) = (0, Token::EOF);
    loop {
        let token = parser.next_token().token;
        let is_from =
            is_one_of(&token, &[Keyword::FROM]) && !is_one_of(&previous, &[Keyword::DISTINCT]);
        match token {
            Token::EOF | Token::SemiColon => return refuse("it has no FROM clause"),
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            _ if depth == 0 && is_from => return Ok(()),
            _ if depth == 0 && is_one_of(&token, &[Keyword::SELECT]) => {
                return refuse("it has a set operation");
            }
            _ => {}
        }
        previous = token;
    }
}

/// Looks through the rest of the text, and then comes back.
fn refuse_second_query(parser: &mut Parser) -> Result<(), Reason> {
    let (mut seen, mut has_ended) = (0, false);
    while parser.peek_token_ref().token != Token::EOF {
        let token = parser.next_token().token;
        seen += 1;
        if token == Token::SemiColon {
            has_ended = true;
        } else if has_ended {
            return refuse("it has more than one statement");
        } else if is_one_of(
            &token,
            &[Keyword::UNION, Keyword::INTERSECT, Keyword::EXCEPT],
        ) {
            return refuse("it has a set operation");
        } else if is_one_of(&token, &[Keyword::SELECT]) {
            return refuse("it has a subquery");
        }
    }
    (0..seen).for_each(|_| parser.prev_token());
    Ok(())
}

fn read_tables(parser: &mut Parser, statement: &mut Statement) -> Result<(), Reason> {
    read_table(parser, statement)?;
    loop {
        if parser.consume_token(&Token::Comma)
            || parser.parse_keywords(&[Keyword::CROSS, Keyword::JOIN])
        {
            read_table(parser, statement)?;
        } else if parser.parse_keyword(Keyword::JOIN)
            || parser.parse_keywords(&[Keyword::INNER, Keyword::JOIN])
        {
            read_table(parser, statement)?;
            if parser.parse_keyword(Keyword::USING) {
                read_using(parser, statement)?;
            } else {
                parser.expect_keyword_is(Keyword::ON)?;
                add_conditions(&parser.parse_expr()?, statement)?;
            }
        } else if is_one_of(&parser.peek_token().token, OTHER_JOINS) {
            return refuse("it has an outer or natural join");
        } else {
            return Ok(());
        }
    }
}

fn read_table(parser: &mut Parser, statement: &mut Statement) -> Result<(), Reason> {
    let not_a_table = || refuse("its FROM clause has something other than whole tables");
    let is_name = |token: Token| {
        let is_reserved = [LATER_CLAUSES, OTHER_JOINS, AFTER_TABLE]
            .iter()
            .any(|list| is_one_of(&token, list));
        matches!(token, Token::Word(_)) && !is_reserved
    };
    if !is_name(parser.peek_token().token) || parser.parse_keyword(Keyword::ONLY) {
        return not_a_table();
    }
    let (mut schema, mut name) = (None, fold(&parser.parse_identifier()?));
    if parser.consume_token(&Token::Period) {
        (schema, name) = (Some(name), fold(&parser.parse_identifier()?));
    }
    let has_alias = parser.parse_keyword(Keyword::AS) || is_name(parser.peek_token().token);
    let alias = if has_alias {
        fold(&parser.parse_identifier()?)
    } else {
        name.clone()
    };
    if parser.consume_token(&Token::LParen) || parser.parse_keyword(Keyword::TABLESAMPLE) {
        return not_a_table();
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

fn read_using(parser: &mut Parser, statement: &mut Statement) -> Result<(), Reason> {
    let [left, right] = &statement.tables[..] else {
        return refuse("it joins more than two tables with USING; write the condition with ON");
    };
    for name in parser.parse_parenthesized_column_list(IsOptional::Mandatory, false)? {
        let of = |table: &TableRef| ColumnRef {
            table: Some(table.alias.clone()),
            name: fold(&name),
            is_expression: false,
        };
        statement.joins.push((of(left), of(right)));
    }
    Ok(())
}

fn add_conditions(expression: &Expr, statement: &mut Statement) -> Result<(), Reason> {
    for term in terms(expression, &BinaryOperator::And) {
        if let Expr::BinaryOp {
            left,
            op: BinaryOperator::Eq,
            right,
        } = term
            && let (Ok(left), Ok(right)) = (operand::column(left), operand::column(right))
            && statement.tables.len() > 1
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
pub(super) fn check_aliases(statement: &Statement) -> Result<(), Reason> {
    let count = |alias: &str| {
        statement
            .tables
            .iter()
            .filter(|table| table.alias == alias)
            .count()
    };
    if let Some(table) = statement
        .tables
        .iter()
        .find(|table| count(&table.alias) > 1)
    {
        return refuse(format!(
            "the table name \"{}\" is given twice",
            excerpt(&table.alias)
        ));
    }
    match statement
        .columns()
        .into_iter()
        .filter_map(|column| column.table.as_ref())
        .find(|a| count(a) == 0)
    {
        Some(alias) => refuse(format!("\"{}\" is not one of its tables", excerpt(alias))),
        None => Ok(()),
    }
}
