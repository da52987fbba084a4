//! PostgreSQL's dialect for sqlparser, with bounds on the work that any text can cause.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer};

pub const MAX_BYTES: usize = 1 << 20;
pub const MAX_DEPTH: usize = 48;
/// A chain of operators parses in a loop, but makes a tree as deep as it is long.
pub const MAX_OPERATORS: usize = 2_000;
/// The parser backtracks, at worst exponentially; honest text needs about one step a token.
const STEPS_PER_TOKEN: usize = 8;
const POSTGRES: PostgreSqlDialect = PostgreSqlDialect {};

/// Why text cannot be used, worded to follow "the query is unusable: ".
pub struct Reason(pub String);

impl From<ParserError> for Reason {
    fn from(error: ParserError) -> Self {
        match error {
            ParserError::RecursionLimitExceeded => {
                Self(format!("it is nested more than {MAX_DEPTH} deep"))
            }
            ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => {
                Self(format!("syntax error: {}", excerpt(&cause)))
            }
        }
    }
}

pub fn refuse<T>(reason: impl Into<String>) -> Result<T, Reason> {
    Err(Reason(reason.into()))
}

/// The start of a user's text, short enough for a message.
pub fn excerpt(text: &(impl ToString + ?Sized)) -> String {
    let text = text.to_string();
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

/// Gives `read` a parser over `text`.
pub fn with_parser<T>(
    text: &str,
    read: impl FnOnce(&mut Parser) -> Result<T, Reason>,
) -> Result<T, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes"));
    }
    let tokens = Tokenizer::new(&POSTGRES, text)
        .tokenize()
        .map_err(|error| format!("syntax error: {error}"))?;
    let holds_nul = |token: &Token| token.to_string().contains('\0');
    if tokens.iter().any(holds_nul) {
        return Err("it contains a NUL character".to_owned());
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
        return Err(format!("it has more than {MAX_OPERATORS} operators"));
    }
    result.map_err(|reason| reason.0)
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
