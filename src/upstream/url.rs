//! libpq's connection URL. No error repeats any part that could be a password.

use std::collections::HashMap;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::config::{ChannelBinding, Host, Upstream};
use super::parameters;
use super::password::Source;
use super::target::Target;
use super::tcp::Keepalives;
use super::tls::{SslMode, Tls};

const FORM: &str = "postgres://user:password@host:5432/database";
const ESCAPE: &str = "in a password, write @ as %40, / as %2F and ? as %3F";

impl Upstream {
    pub fn parse(url: &str) -> Result<Self, String> {
        let parts = split(url.trim())?;
        let part = |key: &str| parts.get(key).map(String::as_str).filter(|value| !value.is_empty());
        let address = part("hostaddr").map(str::parse).transpose();
        let address = address.map_err(|_| "hostaddr must be one IP address")?;
        let host = match part("host").or(part("hostaddr")).unwrap_or("localhost") {
            host if host.contains(',') => return Err("the URL may name only one host".into()),
            folder if folder.starts_with('/') && address.is_some() => {
                return Err("hostaddr does not go with a Unix socket; remove one".into());
            }
            folder if folder.starts_with('/') => Host::Unix(folder.into()),
            host => Host::Tcp(host.to_owned()),
        };
        let port = part("port")
            .map_or(Ok(5432), str::parse)
            .map_err(|_| format!("the URL's port is not a number up to 65535; {ESCAPE}"))?;
        let user = part("user").ok_or(format!("the URL names no user; write it as {FORM}"))?;
        let connect_timeout = match part("connect_timeout").map(str::parse) {
            None | Some(Ok(0)) => 10,
            Some(Ok(seconds)) => seconds,
            Some(Err(_)) => return Err("connect_timeout must be a number of seconds".into()),
        };
        let ssl_mode = SslMode::parse(part("sslmode"), part("sslrootcert"))?;
        let tls = match (&host, ssl_mode) {
            (Host::Unix(_), _) | (_, SslMode::Disable) => None,
            _ => Some(Tls::new(ssl_mode, part("sslrootcert"), part("sslcert"), part("sslkey"))?),
        };
        let direct_tls = match part("sslnegotiation") {
            Some("postgres") | None => false,
            Some("direct") if ssl_mode >= SslMode::Require => true,
            Some("direct") => {
                return Err("sslnegotiation=direct needs sslmode=require or stricter".into());
            }
            Some(_) => return Err("sslnegotiation must be postgres or direct".into()),
        };
        let password = match (part("password"), part("password_file"), part("password_command")) {
            (None, None, None) => Source::None,
            (Some(password), None, None) => Source::Url(password.into()),
            (None, Some(file), None) => Source::File(file.into()),
            (None, None, Some(command)) => Source::Command(command.to_owned()),
            _ => return Err("give one of a password, password_file and password_command".into()),
        };
        Ok(Self {
            host,
            address,
            port,
            user: user.to_owned(),
            password,
            database: part("dbname").unwrap_or(user).to_owned(),
            options: part("options").map(str::to_owned),
            connect_timeout: Duration::from_secs(connect_timeout),
            keepalives: keepalives(&part)?,
            target: Target::parse(part("target_session_attrs"))?,
            ssl_mode,
            direct_tls,
            channel_binding: match part("channel_binding") {
                Some("disable") => ChannelBinding::Disable,
                Some("prefer") | None => ChannelBinding::Prefer,
                Some("require") => ChannelBinding::Require,
                Some(_) => return Err("channel_binding must be disable, prefer or require".into()),
            },
            tls: tls.map(Into::into),
            allow_cleartext_password: false,
            own_role: true,
            shared: Default::default(),
        })
    }
}

/// As in libpq, 0 leaves a time or a count at its default. The bounds are Linux's.
fn keepalives<'a>(part: &dyn Fn(&str) -> Option<&'a str>) -> Result<Keepalives, String> {
    let number = |key: &str, most: u32| {
        let parsed = part(key).map(|value| value.parse::<u32>().ok().filter(|n| *n <= most));
        parsed.map(|n| n.ok_or(format!("{key} must be a whole number up to {most}"))).transpose()
    };
    let positive = |key, most| number(key, most).map(|found| found.filter(|number| *number > 0));
    let seconds = |key| positive(key, 32_767).map(|n| n.map(|n| Duration::from_secs(n.into())));
    let default = Keepalives::default();
    Ok(Keepalives {
        enabled: number("keepalives", 1)? != Some(0),
        idle: seconds("keepalives_idle")?.unwrap_or(default.idle),
        interval: seconds("keepalives_interval")?.unwrap_or(default.interval),
        count: positive("keepalives_count", 127)?,
        user_timeout: positive("tcp_user_timeout", i32::MAX.unsigned_abs())?
            .map(|milliseconds| Duration::from_millis(milliseconds.into())),
    })
}

/// The URL's parts by libpq keyword. The query string overrides the other parts.
fn split(url: &str) -> Result<HashMap<&'static str, String>, String> {
    let rest = ["postgres://", "postgresql://"]
        .iter()
        .find_map(|scheme| url.strip_prefix(scheme))
        .ok_or(format!("this is not a Postgres URL; write it as {FORM}"))?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(format!("the URL has an @ after its first /; {ESCAPE}"));
    }
    let (credentials, address) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (host, port) = match address.strip_prefix('[').and_then(|a| a.split_once(']')) {
        Some((host, port)) => (host, port.trim_start_matches(':')),
        None => address.rsplit_once(':').unwrap_or((address, "")),
    };
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", host),
        ("port", port),
        ("dbname", database),
    ];
    // An unescaped `?` in the password leaves an `@` in the query. An unescaped `&` makes the rest
    // of the password look like a parameter.
    let mut may_be_secret = query.contains('@');
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = match pair.split_once('=').unwrap_or((pair, "")) {
            ("ssl", "true") => ("sslmode", "require"),
            other => other,
        };
        parts.extend(parameters::keyword(name, value, may_be_secret)?.map(|key| (key, value)));
        may_be_secret |= matches!(name, "password" | "password_command");
    }
    let decode = |(key, value)| match percent_decode_str(value).decode_utf8() {
        Ok(value) if !value.contains('\0') => Ok((key, value.into_owned())),
        _ => Err(format!("the URL's {key} is not valid percent-encoded text")),
    };
    parts.into_iter().map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn urls_read_as_libpq_reads_them() {
        for (url, shown, password) in [
            ("postgres://u:p%40ss@db:6000/shop", "postgres://u@db:6000/shop", Some("p@ss")),
            ("postgresql://u@db", "postgres://u@db:5432/u", None),
            ("postgres://u:p@[::1]:7/d", "postgres://u@[::1]:7/d", Some("p")),
            ("postgres://u@%2Frun%2Fpg/d", "postgres://u@/run/pg:5432/d", None),
            (
                "postgres:///d?host=/tmp&user=u&port=9&password=x",
                "postgres://u@/tmp:9/d",
                Some("x"),
            ),
        ] {
            let upstream = Upstream::parse(url).unwrap();
            assert_eq!(format!("{upstream:?}"), shown);
            assert_eq!(upstream.password().await.unwrap().as_deref(), password.map(str::as_bytes));
        }
    }

    #[tokio::test]
    async fn keepalives_reach_the_socket() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = async |query: &str| {
            let upstream = Upstream::parse(&format!("postgres://u@db/d?{query}")).unwrap();
            let stream = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await;
            upstream.keepalives.apply(stream.as_ref().unwrap()).unwrap();
            socket2::Socket::from(stream.unwrap().into_std().unwrap())
        };
        assert!(!socket("keepalives=0").await.keepalive().unwrap());
        let set = socket("keepalives_idle=7&keepalives_interval=0&keepalives_count=3").await;
        assert_eq!(set.tcp_keepalive_time().unwrap().as_secs(), 7);
        assert_eq!(set.tcp_keepalive_interval().unwrap().as_secs(), 10);
        assert_eq!(set.tcp_keepalive_retries().unwrap(), 3);
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, cause) in [
            ("mysql://u:hunter2@db/d", "not a Postgres URL"),
            ("postgres://u:hunter2/x@db/d", "%2F"),
            ("postgres://u:a?hunter2@db/d", "unknown parameter"),
            ("postgres://u:hunter2@db:port/d", "port"),
            ("postgres://u:hunter2@a,b/d", "one host"),
            ("postgres://u:hunter2@db/d?sslmode=on", "sslmode"),
            ("postgres://u:hunter2@db/d?sslmode=verify-full&sslrootcert=/none", "/none"),
            ("postgres://u:hunter2@db/d?sslmode=require&sslrootcert=system", "verify-full"),
        ] {
            let error = Upstream::parse(url).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{url}: {error}");
        }
    }
}
