//! Converts between Postgres's text format and JSON. No I/O.
//!
//! A number is a JSON number only if a reader that uses doubles, as JavaScript does, gets it exactly.

use serde_json::Value;
use serde_json::value::RawValue;
use tokio_postgres::types::{Kind, Type};

const SAFE_INTEGER: u64 = (1 << 53) - 1;
/// Postgres's own limit.
const MAX_DIMENSIONS: usize = 6;

/// `int8`, `text[]`; `other` for a type that is not built in.
pub fn type_name(oid: u32) -> String {
    match Type::from_oid(oid) {
        Some(known) => match known.kind() {
            Kind::Array(element) => format!("{}[]", element.name()),
            _ => known.name().to_owned(),
        },
        None => "other".to_owned(),
    }
}

/// A value with no exact JSON form stays a string.
pub fn value(oid: u32, text: String) -> Value {
    let converted = Type::from_oid(oid).and_then(|known| convert(&known, &text));
    converted.unwrap_or(Value::String(text))
}

fn convert(known: &Type, text: &str) -> Option<Value> {
    match *known {
        Type::BOOL => Some((text == "t").into()),
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => {
            text.parse::<i64>().ok().filter(|n| n.unsigned_abs() <= SAFE_INTEGER).map(Value::from)
        }
        Type::FLOAT4 | Type::FLOAT8 => {
            text.parse::<f64>().ok().filter(|n| n.is_finite()).map(Value::from)
        }
        Type::JSON | Type::JSONB => serde_json::from_str(&quote_inexact(text)).ok(),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => timestamp(text).map(Value::from),
        // The one type whose elements are not set apart by commas.
        Type::BOX_ARRAY => None,
        _ => match known.kind() {
            Kind::Array(element) => array(element, &mut { text }),
            _ => None,
        },
    }
}

/// RFC 3339. `infinity` and years BC have no such form.
fn timestamp(text: &str) -> Option<String> {
    let (date, time) = text.split_once(' ').filter(|(_, time)| !time.contains(' '))?;
    let whole_hours = time.rfind(['+', '-']).is_some_and(|sign| !time[sign..].contains(':'));
    Some(format!("{date}T{time}{}", if whole_hours { ":00" } else { "" }))
}

/// Takes `{...}` off the front of `rest`. An array with bounds, as in `[0:1]={a,b}`, gives `None`.
fn array(element: &Type, rest: &mut &str) -> Option<Value> {
    *rest = rest.strip_prefix('{')?;
    let mut items = Vec::new();
    loop {
        if let Some(after) = rest.strip_prefix('}') {
            *rest = after;
            return Some(items.into());
        }
        items.push(if rest.starts_with('{') {
            array(element, rest)?
        } else if rest.starts_with('"') {
            let (mut text, mut characters) = (String::new(), rest[1..].chars());
            loop {
                match characters.next()? {
                    '"' => break,
                    '\\' => text.push(characters.next()?),
                    other => text.push(other),
                }
            }
            *rest = characters.as_str();
            value(element.oid(), text)
        } else {
            let text;
            (text, *rest) = rest.split_at(rest.find([',', '}'])?);
            if text == "NULL" { Value::Null } else { value(element.oid(), text.to_owned()) }
        });
        *rest = rest.strip_prefix(',').unwrap_or(rest);
    }
}

/// Turns each number of a JSON text that a double would change into a string.
fn quote_inexact(mut rest: &str) -> String {
    let mut out = String::with_capacity(rest.len());
    while let Some(start) = rest.find(|c: char| c == '"' || c == '-' || c.is_ascii_digit()) {
        out.push_str(&rest[..start]);
        rest = &rest[start..];
        let mut escaped = true;
        let ends_string = |c: char| {
            !std::mem::replace(&mut escaped, false) && {
                escaped = c == '\\';
                c == '"'
            }
        };
        let end = match rest.starts_with('"') {
            true => rest.find(ends_string).map(|quote| quote + 1),
            false => rest.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c)),
        };
        let literal;
        (literal, rest) = rest.split_at(end.unwrap_or(rest.len()));
        let quote = if literal.starts_with('"') || is_exact(literal) { "" } else { "\"" };
        out.extend([quote, literal, quote]);
    }
    out + rest
}

fn is_exact(number: &str) -> bool {
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
    };
    let is_integer = !number.contains(['.', 'e', 'E']);
    number.parse::<f64>().is_ok_and(|double| {
        digits(&format!("{double:e}")) == digits(number)
            && double.is_finite()
            && (!is_integer || double.abs() <= SAFE_INTEGER as f64)
    })
}

/// The text to bind. A string is always the value's own text, for `json` too.
pub fn parameter(oid: u32, value: &RawValue) -> Result<Option<String>, String> {
    let is_array = Type::from_oid(oid).is_none_or(|known| matches!(known.kind(), Kind::Array(_)));
    match value.get() {
        "null" => Ok(None),
        list if is_array && list.starts_with('[') => literal(list, MAX_DIMENSIONS).map(Some),
        other => scalar(other).map(Some),
    }
}

fn scalar(json: &str) -> Result<String, String> {
    match json.starts_with('"') {
        true => serde_json::from_str(json).map_err(|_| "the string is not valid Unicode".into()),
        false => Ok(json.to_owned()),
    }
}

fn literal(list: &str, dimensions: usize) -> Result<String, String> {
    let dimensions = dimensions.checked_sub(1).ok_or("the array has too many dimensions")?;
    let item = |item: &RawValue| match item.get() {
        "null" => Ok("NULL".to_owned()),
        list if list.starts_with('[') => literal(list, dimensions),
        other => Ok(format!("\"{}\"", scalar(other)?.replace('\\', "\\\\").replace('"', "\\\""))),
    };
    let items: Vec<&RawValue> = serde_json::from_str(list).map_err(|e| e.to_string())?;
    Ok(format!("{{{}}}", items.into_iter().map(item).collect::<Result<Vec<_>, _>>()?.join(",")))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::json;

    use super::*;

    #[test]
    fn a_number_within_json_is_a_string_only_where_a_double_would_change_it() {
        let text = r#"[1, -0.10, 1e3, 0.1, 9007199254740992, 0.12345678901234567890, 1e999, 1e-999, "\" 1e999 \\", true]"#;
        let expected = json!([
            1,
            -0.1,
            1000.0,
            0.1,
            "9007199254740992",
            "0.12345678901234567890",
            "1e999",
            "1e-999",
            "\" 1e999 \\",
            true
        ]);
        assert_eq!(value(Type::JSONB.oid(), text.into()), expected);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::with_cases(500) })]

        #[test]
        fn an_array_of_any_texts_reads_back_as_it_was_written(
            items in prop::collection::vec(prop::option::of(r#"(NULL|[{},"\\ é]){0,6}"#), 0..5)
        ) {
            let (oid, sent) = (Type::TEXT_ARRAY.oid(), json!([items]));
            let text = parameter(oid, &serde_json::value::to_raw_value(&sent).unwrap()).unwrap();
            prop_assert_eq!(value(oid, text.unwrap()), sent);
        }
    }
}
