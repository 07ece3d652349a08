//! TLS, Unix sockets and each kind of login, on both legs.

use std::sync::LazyLock;

use base64::Engine;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;

use crate::harness::{AGENT, Gateway, Output, psql, token};
use crate::postgres::{self, Cluster, PASSWORD};
use crate::story::shop;

const ENCRYPTED: &str = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// The certificate names `localhost`, and not 127.0.0.1.
static SECURE: LazyLock<Cluster> = LazyLock::new(|| {
    let authority = |name: &str| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    };
    let (cluster, root) = (Cluster::start(&[]), authority("root"));
    for (file, name) in [("server", "localhost"), ("client", "by_cert")] {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        let certificate = params.signed_by(&key, &root).unwrap();
        cluster.write(&format!("data/{file}.crt"), &certificate.pem());
        cluster.write(&format!("data/{file}.key"), &key.serialize_pem());
    }
    cluster.write("data/root.crt", &root.pem());
    cluster.write("data/other.crt", &authority("other").pem());
    let roles = ["by_md5", "by_password", "by_cert", "only_tls", "only_plain"];
    let create = roles.map(|role| format!("CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'"));
    let create = create.join("; SET password_encryption = DEFAULT;");
    cluster.database("").sql_as_superuser(&format!("SET password_encryption = md5; {create}"));
    cluster.write(
        "data/pg_hba.conf",
        "local all all scram-sha-256
         host all by_md5 127.0.0.1/32 md5
         host all by_password 127.0.0.1/32 password
         hostssl all by_cert 127.0.0.1/32 cert
         hostnossl all only_tls 127.0.0.1/32 reject
         hostssl all only_plain 127.0.0.1/32 reject
         host all all 127.0.0.1/32 scram-sha-256\n",
    );
    cluster.write("data/postgresql.auto.conf", "ssl = on\nssl_ca_file = 'root.crt'\n");
    cluster.ctl("restart");
    cluster
});

fn file(name: &str) -> String {
    SECURE.folder.join("data").join(name).display().to_string()
}

#[test]
fn scram_with_tls_on_both_legs_holds_cancels_and_undoes() {
    let db = SECURE.database("CREATE TABLE t AS SELECT generate_series(1, 50000) n");
    let strict = format!("sslmode=verify-full&sslrootcert={}", file("root.crt"));
    let named = |url: String| format!("{}?{strict}", url.replace("127.0.0.1", "localhost"));
    let gateway = Gateway::setup()
        .flags(&["--tls-cert", &file("server.crt"), "--tls-key", &file("server.key")])
        .start_at(&(named(db.url("owner")) + "&channel_binding=require"), &db.name);
    let agent = named(gateway.url(AGENT)) + "&channel_binding=require";
    let own_role = named(gateway.url_with("owner", PASSWORD));
    for url in [&agent, &own_role] {
        assert_eq!(psql(url, &[ENCRYPTED]).ok(), "t");
        assert_eq!(psql(url, &["COPY t TO STDOUT"]).ok().lines().count(), 50000);
    }
    // pghold has no verifier of the role's password, so it cannot bind that login to its channel.
    let bound = psql(&format!("{own_role}&channel_binding=require"), &["SELECT 1"]);
    assert!(bound.stderr.contains("channel binding"), "{bound:#?}");

    let mut raw = crate::raw::Raw::agent(&gateway);
    raw.send(&[&crate::raw::query("SELECT pg_sleep(60)")]);
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    crate::harness::eventually("the sleep", || (db.sql(sleepers) == "1").then_some(()));
    raw.cancel();
    assert_eq!(raw.until(b'Z'), "T E(57014) Z(I)");

    let held = psql(&agent, &["DROP TABLE t"]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(psql(&agent, &[&held.with_token("DROP TABLE t")]).ok(), "DROP TABLE");
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.sql("SELECT count(*) FROM t"), "50000");
}

#[test]
#[allow(deprecated, reason = "rustls marks ring only for its lack of post-quantum key exchange")]
fn a_client_may_begin_with_tls_if_it_names_the_protocol() {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    use std::io::{Read, Write};

    let db = shop();
    let gateway = Gateway::setup()
        .flags(&["--tls-cert", &file("server.crt"), "--tls-key", &file("server.key")])
        .start(&db);
    let first_byte = |protocols: &[&[u8]]| {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(file("root.crt")).unwrap()).unwrap();
        let provider = rustls::crypto::ring::default_provider().into();
        let builder = rustls::ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        let client = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap());
        let socket = crate::raw::Raw::dial(&gateway.listen).stream;
        let (mut tls, mut answer) = (rustls::StreamOwned::new(client.unwrap(), socket), [0]);
        tls.write_all(&crate::raw::packet(&[b"\0\x03\0\0user\0agent\0\0"])).ok()?;
        tls.read_exact(&mut answer).ok().map(|()| answer[0])
    };
    assert_eq!(first_byte(&[b"postgresql"]), Some(b'R'));
    assert_eq!(first_byte(&[]), None);
}

/// Asks through a token for each upstream URL whether its connection is encrypted.
fn ask_each(urls: &[String]) -> Vec<Output> {
    let with_token = |setup: crate::harness::Setup, (index, url): (usize, &String)| {
        setup.token(
            json!({"name": format!("t{index}"), "scopes": ["query:execute"], "upstream": url}),
        )
    };
    let setup = urls.iter().enumerate().fold(Gateway::setup(), with_token);
    let gateway = setup.start_at(&SECURE.url("owner", "postgres"), "postgres");
    (0..urls.len()).map(|index| gateway.psql(&format!("t{index}"), &[ENCRYPTED])).collect()
}

#[test]
fn the_upstream_url_means_what_it_means_to_libpq() {
    let secure = |role: &str, query: &str| format!("{}?{query}", SECURE.url(role, "postgres"));
    let plain = |query: &str| format!("{}?{query}", postgres::shared().url("owner", "postgres"));
    let rooted = |mode: &str, root: &str| {
        secure("owner", &format!("sslmode={mode}&sslrootcert={}", file(root)))
    };
    let identity = format!("sslcert={}&sslkey={}", file("client.crt"), file("client.key"));
    let cases = [
        (secure("owner", ""), Ok("t")),
        (secure("owner", "sslmode=disable"), Ok("f")),
        (secure("owner", "sslmode=allow"), Ok("f")),
        (secure("only_tls", "sslmode=allow"), Ok("t")),
        (secure("only_tls", "sslmode=disable"), Err("pg_hba.conf")),
        (secure("only_plain", "sslmode=prefer"), Ok("f")),
        (secure("only_plain", "sslmode=require"), Err("pg_hba.conf")),
        (secure("owner", "sslmode=require"), Ok("t")),
        (plain("sslmode=prefer"), Ok("f")),
        (plain("sslmode=require"), Err("no TLS")),
        (plain("channel_binding=require"), Err("channel binding")),
        (rooted("require", "other.crt"), Err("UnknownIssuer")),
        (rooted("verify-ca", "other.crt"), Err("UnknownIssuer")),
        (rooted("verify-ca", "root.crt"), Ok("t")),
        (rooted("verify-full", "root.crt"), Err("not valid for name")),
        (rooted("verify-full", "root.crt").replace("127.0.0.1", "localhost"), Ok("t")),
        (secure("by_md5", "sslmode=disable"), Ok("f")),
        (secure("by_password", "sslmode=disable"), Ok("f")),
        (secure("by_md5", "password=wrong"), Err("password authentication failed")),
        (secure("by_cert", &identity), Ok("t")),
        (secure("by_cert", "sslmode=require"), Err("client certificate")),
        (secure("owner", &format!("host={}&sslmode=require", SECURE.folder.display())), Ok("f")),
    ];
    let urls: Vec<String> = cases.iter().map(|(url, _)| url.clone()).collect();
    for ((url, expected), output) in cases.iter().zip(ask_each(&urls)) {
        let met = match expected {
            Ok(encrypted) => output.stdout == *encrypted,
            Err(cause) => output.stderr.contains(cause),
        };
        assert!(met, "{url} should give {expected:?}: {output:#?}");
    }
}

#[test]
fn a_pass_through_login_answers_for_itself_and_not_with_pgholds_certificate() {
    let identity = format!("sslcert={}&sslkey={}", file("client.crt"), file("client.key"));
    let upstream = format!("{}?sslmode=require&{identity}", SECURE.url("by_cert", "postgres"));
    let gateway = Gateway::setup().start_at(&upstream, "postgres");
    let log_in = |role| psql(&gateway.url_with(role, PASSWORD), &["SELECT current_user"]);
    for role in ["by_md5", "by_password"] {
        assert_eq!(log_in(role).ok(), role);
    }
    assert!(log_in("by_cert").stderr.contains("client certificate"));
}

/// `openssl x509 -req` makes one unless it is given extensions.
#[test]
fn a_version_1_certificate_is_good_enough_to_encrypt() {
    let key = KeyPair::generate().unwrap();
    let mut der = CertificateParams::default().self_signed(&key).unwrap().der().to_vec();
    let version = der.windows(5).position(|bytes| bytes == [0xA0, 3, 2, 1, 2]).unwrap();
    der.drain(version..version + 5);
    // The lengths of the certificate and of its signed part.
    for end in [4, version] {
        let length = u16::from_be_bytes([der[end - 2], der[end - 1]]) - 5;
        der[end - 2..end].copy_from_slice(&length.to_be_bytes());
    }
    let encoded = base64::engine::general_purpose::STANDARD.encode(der);
    let cluster = Cluster::start(&[]);
    let pem = format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n");
    cluster.write("data/server.crt", &pem);
    cluster.write("data/server.key", &key.serialize_pem());
    cluster.write("data/postgresql.auto.conf", "ssl = on\n");
    cluster.ctl("restart");
    let url = cluster.url("owner", "postgres") + "?sslmode=require";
    assert_eq!(Gateway::setup().start_at(&url, "postgres").psql(AGENT, &[ENCRYPTED]).ok(), "t");
}

#[test]
fn unix_sockets_serve_on_both_legs_for_any_database() {
    let (first, second) = (shop(), shop());
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().display();
    let upstream = format!("{}?host={}", first.url("owner"), first.cluster.folder.display());
    let gateway =
        Gateway::setup().flags(&["--listen", &socket.to_string()]).start_at(&upstream, &first.name);
    let url = format!("postgres://{AGENT}:{}@:6543/{}?host={socket}", token(AGENT), second.name);
    assert_eq!(psql(&url, &["SELECT inet_client_addr() IS NULL"]).ok(), "t");
    let held = psql(&url, &["TRUNCATE notes"]).refusal();
    assert_eq!(gateway.approve(held.approval_id())["database"], second.name);
    psql(&url, &[&held.with_token("TRUNCATE notes")]).ok();
    let counts = || [&first, &second].map(|db| db.sql("SELECT count(*) FROM notes"));
    assert_eq!(counts(), ["3", "0"]);
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(counts(), ["3", "3"]);
}
