//! Who gets in, and under which agent ID.

use serde_json::json;

use crate::harness::{AGENT, Gateway, OPERATOR, psql, token};
use crate::postgres::PASSWORD;
use crate::story::shop;

#[test]
fn the_agent_id_comes_from_the_credential_and_not_from_a_label() {
    let db = shop();
    let gateway = Gateway::start(&db);
    for url in [gateway.url(AGENT), gateway.url_with("owner", PASSWORD)] {
        let output = psql(
            &format!("{url}?application_name=admin"),
            &["SELECT current_user", "DROP TABLE users"],
        );
        assert_eq!(output.stdout, "owner");
    }
    assert_eq!(
        gateway.pending().iter().map(|a| &a["agent_id"]).collect::<Vec<_>>(),
        [AGENT, "owner"]
    );
}

#[test]
fn a_wrong_password_or_a_token_without_the_scope_is_turned_away() {
    let db = shop();
    let gateway =
        Gateway::setup().token(json!({"name": "reader", "scopes": ["approval:read"]})).start(&db);
    for (user, password) in [
        (AGENT, "wrong"),
        (AGENT, &token(OPERATOR)),
        ("owner", "wrong"),
        ("reader", &token("reader")),
    ] {
        let output = psql(&gateway.url_with(user, password), &["SELECT 1"]);
        assert!(output.stderr.contains("password authentication failed"), "{output:#?}");
    }
}

#[test]
fn a_token_may_be_a_bare_hash_and_have_its_own_upstream_role() {
    let db = shop();
    let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, token("hashed").as_bytes()));
    let entry = json!({"name": "hashed", "hash": format!("sha256:{hash}"), "scopes": ["query:execute"], "upstream": db.url("postgres")});
    let gateway = Gateway::setup().token(entry).start(&db);
    assert_eq!(gateway.psql("hashed", &["SELECT current_user"]).ok(), "postgres");
    assert_ne!(psql(&gateway.url_with("hashed", &hash), &["SELECT 1"]).code, Some(0));
}

#[test]
fn pass_through_can_be_switched_off() {
    let db = shop();
    let gateway = Gateway::setup().flags(&["--pass-through", "false"]).start(&db);
    assert!(
        psql(&gateway.url_with("owner", PASSWORD), &["SELECT 1"])
            .stderr
            .contains("Pass-through login is off")
    );
    assert_eq!(gateway.psql(AGENT, &["SELECT 1"]).ok(), "1");
}

#[test]
fn a_setting_that_would_be_held_cannot_be_slipped_in_at_login() {
    let db = shop();
    let gateway = Gateway::start(&db);
    for options in ["-c%20session_replication_role%3Dreplica", "--ROLE%3Downer"] {
        let output = psql(
            &format!("{}?options={options}", gateway.url_with("postgres", PASSWORD)),
            &["SELECT 1"],
        );
        assert!(output.stderr.contains("be set at login"), "{output:#?}");
    }
}
