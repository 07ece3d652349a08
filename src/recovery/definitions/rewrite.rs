//! Replaces names and literals in DDL that Postgres printed. No I/O.

use crate::sql::quote_ident;

/// `sql` with the first `limit` uses of the name `from` changed to `to`; `None` if it has none.
/// Text inside strings and quoted names stays. Postgres prints no comments, and a
/// dollar-quoted body only after the names that are looked for.
pub fn rename(sql: &str, from: &str, to: &str, limit: usize) -> Option<String> {
    let (mut renamed, mut rest, mut found) = (String::new(), sql, 0);
    while let Some(first) = rest.chars().next().filter(|_| found < limit) {
        if let Some(after) = rest.strip_prefix(from)
            && !renamed.ends_with(continues_name)
            && !after.starts_with(continues_name)
        {
            renamed += to;
            (rest, found) = (after, found + 1);
            continue;
        }
        let length = piece(rest, first);
        renamed += &rest[..length];
        rest = &rest[length..];
    }
    (found > 0).then(|| renamed + rest)
}

/// `sql` with NULL in place of each literal of these types.
pub fn without_literals(sql: &str, types: &[String]) -> String {
    let (mut blanked, mut rest) = (String::new(), sql);
    while let Some(first) = rest.chars().next() {
        let (part, after) = rest.split_at(piece(rest, first));
        let cast = after.strip_prefix("::").filter(|_| first == '\'');
        let named = types.iter().filter_map(|name| Some((name, cast?.strip_prefix(name)?)));
        let whole = named.filter(|(_, after)| !after.starts_with(continues_name));
        rest = match whole.max_by_key(|(name, _)| name.len()) {
            // Postgres stores no default that is a plain NULL.
            Some((name, after)) => {
                blanked += &format!("COALESCE(NULL::{name})");
                after
            }
            None => {
                blanked += part;
                after
            }
        };
    }
    blanked
}

/// Removes the schema from the operator of a row comparison. Postgres prints the schema of the
/// first column's operator, but the other columns' operators may be elsewhere. Unqualified,
/// each is found on the search path.
pub fn unqualify_row_comparisons(sql: &str, schemas: &[String]) -> String {
    const ROWS: [&str; 4] = [" ROW(", " ( SELECT", " ANY ( SELECT", " ALL ( SELECT"];
    let (mut plain, mut rest) = (String::new(), sql);
    while let Some(first) = rest.chars().next() {
        let comparison = rest.strip_prefix(") OPERATOR(").and_then(|name| {
            let after = |schema: &String| {
                [schema.clone(), quote_ident(schema)]
                    .iter()
                    .find_map(|s| name.strip_prefix(&format!("{s}.")))
            };
            let (operator, right) = schemas.iter().find_map(after)?.split_once(')')?;
            ROWS.iter().any(|row| right.starts_with(row)).then_some((operator, right))
        });
        if let Some((operator, right)) = comparison {
            plain += &format!(") {operator}");
            rest = right;
        } else {
            let (part, after) = rest.split_at(piece(rest, first));
            plain += part;
            rest = after;
        }
    }
    plain
}

fn continues_name(c: char) -> bool {
    c.is_alphanumeric() || "_$.\"".contains(c)
}

/// The length of the string or quoted name that `text` starts with, or else of its `first` character.
fn piece(text: &str, first: char) -> usize {
    if !matches!(first, '\'' | '"') {
        return first.len_utf8();
    }
    let mut end = 0;
    // A doubled quote reads as two quoted parts in a row.
    while text[end..].starts_with(first) {
        end = text[end + 1..].find(first).map_or(text.len(), |close| end + close + 2);
    }
    end
}

#[cfg(test)]
mod tests {
    use super::{rename, without_literals};

    #[test]
    fn only_literals_of_the_given_types_become_null() {
        let sql = r#"f('{it''s}'::s.d[], 'a'::text, "'"::s.d[])"#;
        assert_eq!(
            without_literals(sql, &["s.d[]".into()]),
            r#"f(COALESCE(NULL::s.d[]), 'a'::text, "'"::s.d[])"#
        );
    }

    #[test]
    fn only_the_name_itself_is_replaced() {
        for (sql, expected) in [
            (r#"INDEX "public.t" ON public.t"#, Some(r#"INDEX "public.t" ON x"#)),
            (r#"INDEX "a"" public.t " ON public.t"#, Some(r#"INDEX "a"" public.t " ON x"#)),
            ("public.t_s 'public.t' public.t, public.t", Some("public.t_s 'public.t' x, public.t")),
            ("mypublic.t, a.public.t, public.té", None),
        ] {
            assert_eq!(rename(sql, "public.t", "x", 1).as_deref(), expected);
        }
        assert_eq!(
            rename(r#"("a b".f(1), "a b".f(2))"#, r#""a b".f"#, "x", 9).unwrap(),
            "(x(1), x(2))"
        );
    }
}
