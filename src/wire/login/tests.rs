//! How a client on another machine may log in. The tests use in-memory streams with a made-up
//! address.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::json;

use super::authenticator::Authenticator;
use super::peer::Peer;
use crate::approval::{Approvals, AuditLimits};
use crate::gate::Gate;
use crate::policy::{Policy, Tokens, token_hash};
use crate::recovery::Recovery;
use crate::test_postgres::{Cluster, PASSWORD};
use crate::upstream::Upstream;
use crate::wire::limits::Limits;
use crate::wire::protocol::frame::Sizes;
use crate::wire::settings::Settings;

const CLEARTEXT: u8 = 3;
const MD5: u8 = 5;
const SASL: u8 = 10;

fn connect(authenticator: &Arc<Authenticator>, local: bool) -> tokio::io::DuplexStream {
    let ((ours, theirs), authenticator) = (tokio::io::duplex(4096), authenticator.clone());
    let address = (!local).then(|| [192, 0, 2, 1].into());
    tokio::spawn(async move { authenticator.serve(Box::new(theirs), address).await });
    ours
}

/// The kind of authentication that the client is first asked for.
async fn request(authenticator: &Arc<Authenticator>, user: &str) -> u8 {
    let (mut peer, mut startup) =
        (Peer::new(Box::new(connect(authenticator, false))), Default::default());
    let parameters = [("user", user), ("database", "postgres")];
    postgres_protocol::message::frontend::startup_message(parameters, &mut startup).unwrap();
    peer.write(&startup).await.unwrap();
    peer.frame().await.unwrap()[8]
}

async fn log_in(
    authenticator: &Arc<Authenticator>,
    local: bool,
    user: &str,
    password: &str,
) -> Result<(), String> {
    let mut config = tokio_postgres::Config::new();
    config.user(user).password(password).dbname("postgres");
    let connected = config.connect_raw(connect(authenticator, local), tokio_postgres::NoTls).await;
    connected.map(drop).map_err(|error| error.as_db_error().unwrap().message().to_owned())
}

#[tokio::test]
async fn a_remote_client_without_tls_never_sends_a_password_and_is_never_trusted() {
    let cluster = Cluster::start(&["password_encryption = md5"]);
    cluster.database("").sql_as_superuser(&format!(
        "CREATE ROLE trusted LOGIN; CREATE ROLE by_password LOGIN PASSWORD '{PASSWORD}'"
    ));
    cluster.write(
        "data/pg_hba.conf",
        "host all trusted 127.0.0.1/32 trust
         host all by_password 127.0.0.1/32 password
         host all all 127.0.0.1/32 md5\n",
    );
    cluster.ctl("restart");
    let folder = tempfile::tempdir().unwrap();
    let tokens = json!({"tokens": [
        {"name": "agent", "token": PASSWORD, "scopes": ["query:execute"]},
        {"name": "hashed", "hash": token_hash("other"), "scopes": ["query:execute"]},
    ]});
    let tokens = Tokens::parse("tokens.json", &tokens.to_string(), |_| Ok(())).unwrap();
    let policy = Arc::new(ArcSwap::from_pointee(Policy::parse("policy.json", "{}").unwrap()));
    let store = Arc::new(crate::store::SqlStore::in_folder(folder.path()).unwrap());
    let gate = Arc::new(Gate::new(
        Upstream::parse(&cluster.url("owner", "postgres")).unwrap(),
        policy.clone(),
        Arc::new(ArcSwap::from_pointee(tokens)),
        Arc::new(
            Approvals::on(store, policy, AuditLimits::NONE, jiff::Timestamp::now()).await.unwrap(),
        ),
        Recovery::open(&folder.path().join("snapshots")).unwrap(),
        std::time::Duration::from_secs(5),
    ));
    let [authenticator, lenient] = [false, true].map(|allow_cleartext_passwords| {
        let limits = Limits {
            sizes: Sizes::LARGEST,
            max_connections: 100,
            max_connections_per_agent: 100,
            login_timeout: std::time::Duration::from_secs(60),
            max_failed_logins: 100,
        };
        let settings = Settings {
            listen: Vec::new(),
            tls: None,
            pass_through: true,
            allow_cleartext_passwords,
            threads: None,
            limits,
        };
        Arc::new(Authenticator::new(&settings, gate.clone()))
    });

    for (user, kind) in [("agent", SASL), ("postgres", SASL), ("owner", MD5)] {
        assert_eq!(request(&authenticator, user).await, kind, "{user}");
        assert_eq!(log_in(&authenticator, false, user, PASSWORD).await, Ok(()));
        assert!(log_in(&authenticator, false, user, "wrong").await.unwrap_err().contains("failed"));
    }
    for (user, password) in [("hashed", "other"), ("by_password", PASSWORD)] {
        assert!(
            log_in(&authenticator, false, user, password)
                .await
                .unwrap_err()
                .contains("in the clear")
        );
        assert_eq!(log_in(&authenticator, true, user, password).await, Ok(()));
        assert_eq!(request(&lenient, user).await, CLEARTEXT);
        assert_eq!(log_in(&lenient, false, user, password).await, Ok(()));
    }
    for authenticator in [&authenticator, &lenient] {
        assert!(
            log_in(authenticator, false, "trusted", "").await.unwrap_err().contains("only local")
        );
        assert_eq!(log_in(authenticator, true, "trusted", "").await, Ok(()));
    }
}
