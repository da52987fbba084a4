//! PostgreSQL's dialect for sqlparser, with bounds on the work that any text can cause.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::{Expr, Ident};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer};

use super::lexer::{self, Lexeme};
use super::outline::{DAMAGED, checked_lexemes};
use super::reason::{Usable, excerpt, refuse};

pub const MAX_DEPTH: usize = 48;
/// A chain of operators parses in a loop, but makes a tree as deep as it is long.
pub const MAX_OPERATORS: usize = 2_000;
/// The parser backtracks, at worst exponentially; honest text needs about one step a token.
const STEPS_PER_TOKEN: usize = 8;
const POSTGRES: PostgreSqlDialect = PostgreSqlDialect {};

/// Words an error of the parser as a reason.
pub fn syntax(error: ParserError) -> String {
    match error {
        ParserError::RecursionLimitExceeded => format!("it is nested more than {MAX_DEPTH} deep"),
        ParserError::ParserError(cause) if cause.ends_with("found: EOF") => {
            format!("{DAMAGED} the end of the query")
        }
        ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => {
            format!("syntax error: {}", excerpt(&cause))
        }
    }
}

/// Reads a text that is one expression.
pub fn parse_expression(text: &str) -> Usable<Expr> {
    with_parser(&checked_lexemes(text)?, |parser| {
        parser.parse_expr().map_err(syntax)
    })
}

/// Gives `read` a parser over the lexemes, all of which it must take.
pub fn with_parser<T>(
    lexemes: &[Lexeme],
    read: impl FnOnce(&mut Parser) -> Usable<T>,
) -> Usable<T> {
    let standard = |lexeme: &Lexeme| lexeme.is("isnull").then(|| " IS NULL".to_owned());
    let tokens = Tokenizer::new(&POSTGRES, &lexer::respell(lexemes, standard))
        .tokenize()
        .map_err(|error| format!("syntax error: {}", excerpt(&error.message)))?;
    // An escape can spell one.
    if tokens.iter().any(|token| token.to_string().contains('\0')) {
        return refuse("it contains a NUL character");
    }
    let dialect = Bounded {
        steps: Cell::new(STEPS_PER_TOKEN * tokens.len() + 64),
        operators: Cell::new(0),
    };
    let mut parser = Parser::new(&dialect)
        .with_recursion_limit(MAX_DEPTH)
        .with_tokens(tokens);
    let result = read(&mut parser);
    if dialect.operators.get() > MAX_OPERATORS {
        return refuse(format!("it has more than {MAX_OPERATORS} operators"));
    }
    let value = result?;
    match parser.peek_token().token {
        Token::EOF => Ok(value),
        // It may belong to a form that this parser lacks.
        Token::Word(word) if word.keyword != Keyword::NoKeyword => {
            refuse(format!("syntax error: `{word}` is not understood there"))
        }
        Token::SingleQuotedString(_) => refuse("syntax error: a string is not understood there"),
        other => refuse(format!("{DAMAGED} or near `{}`", excerpt(&other))),
    }
}

/// A name as the server reads it.
pub fn fold(name: &Ident) -> String {
    if name.quote_style.is_some() {
        name.value.clone()
    } else {
        name.value.to_ascii_lowercase()
    }
}

pub fn unnested(mut expression: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expression {
        expression = inner;
    }
    expression
}

#[derive(Debug)]
struct Bounded {
    steps: Cell<usize>,
    operators: Cell<usize>,
}

impl Dialect for Bounded {
    fn dialect(&self) -> TypeId {
        POSTGRES.dialect()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        POSTGRES.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        POSTGRES.is_identifier_part(character)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        POSTGRES.get_next_precedence(parser)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        POSTGRES.prec_value(precedence)
    }

    fn supports_notnull_operator(&self) -> bool {
        true
    }

    fn supports_array_typedef_with_brackets(&self) -> bool {
        true
    }

    fn supports_interval_options(&self) -> bool {
        true
    }

    fn parse_prefix(&self, _: &mut Parser) -> Option<Result<Expr, ParserError>> {
        self.steps.set(self.steps.get().saturating_sub(1));
        (self.steps.get() == 0).then_some(Err(ParserError::RecursionLimitExceeded))
    }

    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        level: u8,
    ) -> Option<Result<Expr, ParserError>> {
        // A cast of a literal adds no depth, and a long list has one for each item.
        if !matches!(left, Expr::Value(_)) {
            self.operators.set(self.operators.get() + 1);
        }
        if self.operators.get() > MAX_OPERATORS {
            return Some(Err(ParserError::RecursionLimitExceeded));
        }
        // sqlparser reads `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`.
        let build = if parser.parse_keywords(&[Keyword::IS, Keyword::DISTINCT, Keyword::FROM]) {
            Expr::IsDistinctFrom
        } else if parser.parse_keywords(&[
            Keyword::IS,
            Keyword::NOT,
            Keyword::DISTINCT,
            Keyword::FROM,
        ]) {
            Expr::IsNotDistinctFrom
        } else {
            return None;
        };
        Some(
            parser
                .parse_subexpr(level)
                .map(|right| build(Box::new(left.clone()), Box::new(right))),
        )
    }
}
