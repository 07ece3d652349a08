//! Replacing a qualified name in a definition that Postgres printed. Pure.

/// `sql` with the first `limit` uses of the name `from` changed to `to`; `None` if it has none.
/// Text inside strings and quoted names stays. Postgres prints no comments, and a
/// dollar-quoted body only after the names that are looked for.
pub fn rename(sql: &str, from: &str, to: &str, limit: usize) -> Option<String> {
    let continues_name = |c: char| c.is_alphanumeric() || "_$.\"".contains(c);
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
        // A doubled quote reads as two quoted parts in a row.
        let length = match first {
            '\'' | '"' => rest[1..].find(first).map_or(rest.len(), |end| end + 2),
            _ => first.len_utf8(),
        };
        renamed += &rest[..length];
        rest = &rest[length..];
    }
    (found > 0).then(|| renamed + rest)
}

#[cfg(test)]
mod tests {
    use super::rename;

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
