//! Builds syntax trees with sqlparser, which is given our tokens and never the text.
//!
//! A tree is returned only if it consumed every token. Its size and the parsing work are bounded,
//! so that building, visiting and dropping it are safe on a small stack.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::{Expr, Ident, Statement};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword as TreeKeyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Word};

use super::tokens::{Kind, Tokens};

/// This also bounds depth: the tree for `1 + 1 + ...` is as deep as the chain is long.
const MAX_TOKENS: usize = 1024;
const MAX_BRACKET_DEPTH: usize = 12;
const MAX_RECURSION: usize = 32;
/// sqlparser backtracks, on some input exponentially.
const ATTEMPTS_PER_TOKEN: usize = 4;

pub fn statement(tokens: Tokens) -> Option<Statement> {
    parse(tokens, |parser| parser.parse_statement())
}

pub fn expression(tokens: Tokens) -> Option<Expr> {
    parse(tokens, |parser| parser.parse_expr())
}

/// The index of the token that a name in a tree came from.
pub fn position(name: &Ident) -> Option<usize> {
    usize::try_from(name.span.start.column).ok()?.checked_sub(1)
}

fn parse<T>(tokens: Tokens, rule: impl Fn(&mut Parser) -> Result<T, ParserError>) -> Option<T> {
    if tokens.len() > MAX_TOKENS {
        return None;
    }
    let mut fed = Vec::with_capacity(tokens.len());
    let mut depth = 0_usize;
    for at in 0..tokens.len() {
        match tokens.bare(at) {
            "(" | "[" if depth == MAX_BRACKET_DEPTH => return None,
            "(" | "[" => depth += 1,
            ")" | "]" => depth = depth.checked_sub(1)?,
            // Drop ONLY, which sqlparser would mistake for the table's name.
            "only" if tokens.is_name(at + 1) || tokens.is(at + 1, "(") => continue,
            _ => {}
        }
        let place = Location::new(1, at as u64 + 1);
        fed.push(TokenWithSpan::at(translate(tokens.kind(at), tokens.value(at))?, place, place));
    }
    let dialect = BudgetedDialect { attempts: Cell::new(ATTEMPTS_PER_TOKEN * tokens.len()) };
    let mut parser =
        Parser::new(&dialect).with_recursion_limit(MAX_RECURSION).with_tokens_with_locations(fed);
    let tree = rule(&mut parser).ok()?;
    (parser.peek_token_ref().token == Token::EOF).then_some(tree)
}

fn translate(kind: Kind, value: &str) -> Option<Token> {
    Some(match kind {
        Kind::Word(Some(_)) => Token::make_word(value, None),
        // The keywords of other databases are plain names in Postgres.
        Kind::Word(None) | Kind::Name => Token::Word(Word {
            value: value.to_owned(),
            quote_style: (kind == Kind::Name).then_some('"'),
            keyword: TreeKeyword::NoKeyword,
        }),
        Kind::String => Token::SingleQuotedString(value.to_owned()),
        Kind::Bits => Token::HexStringLiteral(value.to_owned()),
        Kind::Number => Token::Number(value.to_owned(), false),
        Kind::Parameter => Token::Placeholder(value.to_owned()),
        Kind::Operator => match value {
            "=" => Token::Eq,
            "<>" | "!=" => Token::Neq,
            "<" => Token::Lt,
            ">" => Token::Gt,
            "<=" => Token::LtEq,
            ">=" => Token::GtEq,
            "=>" => Token::RArrow,
            "+" => Token::Plus,
            "-" => Token::Minus,
            "*" => Token::Mul,
            "/" => Token::Div,
            "%" => Token::Mod,
            "^" => Token::Caret,
            "~" => Token::Tilde,
            "@" => Token::AtSign,
            // Postgres gives all the others one precedence.
            _ => Token::CustomBinaryOperator(value.to_owned()),
        },
        Kind::Symbol | Kind::End => match value {
            "," => Token::Comma,
            "(" => Token::LParen,
            ")" => Token::RParen,
            "[" => Token::LBracket,
            "]" => Token::RBracket,
            "." => Token::Period,
            ":" => Token::Colon,
            "::" => Token::DoubleColon,
            ":=" => Token::Assignment,
            _ => return None,
        },
    })
}

/// sqlparser's Postgres dialect for queries, with a limit on attempts to parse an expression.
#[derive(Debug)]
struct BudgetedDialect {
    attempts: Cell<usize>,
}

macro_rules! as_postgres {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            PostgreSqlDialect {}.$name($($argument),*)
        })*
    };
    ($($flag:ident)*) => { as_postgres! { $($flag() -> bool;)* } };
}

impl Dialect for BudgetedDialect {
    fn parse_prefix(&self, _: &mut Parser) -> Option<Result<Expr, ParserError>> {
        let Some(left) = self.attempts.get().checked_sub(1) else {
            return Some(Err(ParserError::RecursionLimitExceeded));
        };
        self.attempts.set(left);
        None
    }

    as_postgres! {
        dialect() -> TypeId;
        is_identifier_start(character: char) -> bool;
        is_identifier_part(character: char) -> bool;
        is_reserved_for_identifier(keyword: TreeKeyword) -> bool;
        is_interval_qualifier(keyword: TreeKeyword) -> bool;
        is_table_alias(keyword: &TreeKeyword, parser: &mut Parser) -> bool;
        is_custom_type_typed_string(keyword: TreeKeyword, qualified: bool) -> bool;
        get_next_precedence(parser: &Parser) -> Option<Result<u8, ParserError>>;
        prec_value(precedence: Precedence) -> u8;
    }

    as_postgres! {
        allow_extract_custom allow_extract_single_quotes supports_array_typedef_with_brackets
        supports_comma_separated_trim supports_comparison_in_between_low_bound
        supports_cte_materialization supports_empty_projections supports_filter_during_aggregation
        supports_geometric_types supports_group_by_expr supports_insert_table_alias
        supports_interval_options supports_left_associative_joins_without_parens
        supports_named_fn_args_with_assignment_operator supports_named_fn_args_with_colon_operator
        supports_named_fn_args_with_expr_name supports_notnull_operator
        supports_order_by_using_operator supports_select_wildcard_with_alias
        supports_table_inheritance_markers supports_xml_expressions supports_aliased_function_args
    }
}
