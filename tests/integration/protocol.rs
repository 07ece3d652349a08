//! Pipelines, portals and prepared statements, frame by frame.

use serde_json::json;

use crate::harness::{Gateway, OPERATOR, eventually};
use crate::raw::*;
use crate::story::shop;

const INSERT: &str = "INSERT INTO notes VALUES ('new')";
const NOTES: &str = "SELECT count(*) FROM notes";
const USERS: &str = "SELECT count(*) FROM users";

fn inserts_allowed() -> serde_json::Value {
    json!({"rules": [{"operation": "INSERT", "action": "allow"}]})
}

#[test]
fn a_refusal_fails_a_pipeline_or_a_transaction_as_a_server_error_would() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, inserts_allowed());
    let mut raw = Raw::agent(&gateway);
    assert_eq!(
        raw.sync(&[&run(INSERT), &run("DROP TABLE users"), &run(INSERT)]),
        "1 2 C(INSERT 0 1) 1 E(PH001) Z(I)"
    );
    assert_eq!(raw.sync(&[&run("BEGIN")]), "1 2 C(BEGIN) Z(T)");
    assert_eq!(raw.sync(&[&run(INSERT)]), "1 2 C(INSERT 0 1) Z(T)");
    assert_eq!(raw.sync(&[&run("DROP TABLE users")]), "1 E(PH001) Z(E)");
    assert_eq!(raw.sync(&[&run("COMMIT")]), "1 2 C(ROLLBACK) Z(I)");
    assert_eq!((db.sql(NOTES), db.sql(USERS)), ("3".into(), "10".into()));
}

#[test]
fn an_approved_statement_shares_the_fate_of_its_pipeline() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, inserts_allowed());
    let mut raw = Raw::agent(&gateway);
    let (insert, truncate) = (run(INSERT), run("TRUNCATE users"));
    raw.sync(&[&truncate]);
    raw.get_approval(&gateway);
    let both = "1 2 C(INSERT 0 1) 1 2 C(TRUNCATE TABLE)";
    assert_eq!(
        raw.sync(&[&insert, &truncate, &run("SELECT 1 / 0")]),
        format!("{both} 1 E(22012) Z(I)")
    );
    assert_eq!((db.sql(NOTES), db.sql(USERS)), ("3".into(), "10".into()));
    assert_eq!(
        raw.sync(&[&insert, &truncate, &run(USERS)]),
        format!("{both} 1 2 D(0) C(SELECT 1) Z(I)")
    );
    assert_eq!((db.sql(NOTES), db.sql(USERS)), ("4".into(), "0".into()));
}

#[test]
fn replies_do_not_wait_for_a_sync() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    raw.send(&[&parse("s", "DELETE FROM users RETURNING id"), &describe(b'S', "s"), FLUSH]);
    assert_eq!(raw.until(b'T'), "1 t T");
    raw.send(&[&bind("", "s"), &execute("", 0)]);
    assert_eq!(raw.until(b'E'), "E(PH001)");
    assert_eq!(raw.sync(&[&run("SELECT 1")]), "Z(I)");
}

#[test]
fn each_execute_is_judged_by_its_own_portal_and_values() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let delete = "DELETE FROM users WHERE id = $1 AND $2::text IS NULL";
    raw.sync(&[&parse("r", "SELECT name FROM users WHERE id = $1"), &parse("w", delete)]);
    let both = |id: i32| {
        let id = id.to_be_bytes();
        let read = bind_values("a", "r", true, &[Some(&id)]);
        let write = bind_values("b", "w", true, &[Some(&id), None]);
        [read, write, execute("a", 0), execute("b", 0)].concat()
    };
    assert_eq!(raw.sync(&[&both(2)]), "2 2 D(user 2) C(SELECT 1) E(PH001) Z(I)");
    assert_eq!(gateway.pending().len(), 1);
    raw.get_approval(&gateway);
    assert_eq!(raw.sync(&[&both(3)]), "2 2 D(user 3) C(SELECT 1) E(PH007) Z(I)");
    assert_eq!(raw.sync(&[&both(2)]), "2 2 D(user 2) C(SELECT 1) C(DELETE 1) Z(I)");
    assert_eq!(raw.sync(&[&both(2)]), "2 2 C(SELECT 0) E(PH007) Z(I)");
    assert_eq!(db.sql(USERS), "9");
}

#[test]
fn a_portal_gives_its_rows_a_few_at_a_time() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let paged = |sql| [parse("", sql), bind("p", ""), execute("p", 2), execute("p", 2)].concat();
    assert_eq!(
        raw.sync(&[&paged("SELECT generate_series(1, 3)")]),
        "1 2 D(1) D(2) s D(3) C(SELECT 1) Z(I)"
    );
    let (before, delete) = (db.dump(), paged("DELETE FROM notes RETURNING body"));
    assert_eq!(raw.sync(&[&delete]), "1 E(PH001) Z(I)");
    let id = raw.approval_id();
    raw.get_approval(&gateway);
    assert_eq!(raw.sync(&[&delete]), "1 2 D(a) D(a) s D(b) C(DELETE 1) Z(I)");
    assert_eq!(db.sql(NOTES), "0");
    gateway.run(&["undo", &id]).ok();
    assert_eq!(db.dump(), before);
}

#[test]
fn neither_a_row_limit_nor_a_with_hides_rows_from_a_rule() {
    let db = shop();
    db.sql("CREATE TABLE wide AS SELECT n, 0 AS v FROM generate_series(1, 100) n; ANALYZE wide");
    let rule = json!({"operation": "UPDATE", "max_rows": 5, "action": "allow"});
    let gateway = Gateway::with_policy(&db, json!({"rules": [rule]}));
    let mut raw = Raw::agent(&gateway);
    // pghold does not count by a filter that takes a lock.
    let write = "UPDATE wide SET v = 1 WHERE pg_try_advisory_xact_lock(1)";
    let mut update = |filter: &str| {
        let sql = format!("{write} AND {filter} RETURNING v");
        raw.sync(&[&parse("", &sql), &bind("", ""), &execute("", 1)])
    };
    // The planner expects one row of either.
    assert_eq!(update("n % 50 = 0"), "1 2 D(1) s Z(I)");
    assert_eq!(update("n % 5 = 1"), "1 2 D(1) E(PH006) Z(I)");
    let nested = |filter| format!("WITH u AS ({write} AND {filter}) SELECT 1");
    assert_eq!(raw.query(nested("n % 50 = 1")), "T D(1) C(SELECT 1) Z(I)");
    assert_eq!(raw.query(nested("n % 5 = 2")), "T D(1) E(PH006) Z(I)");
    assert_eq!(db.sql("SELECT sum(v) FROM wide"), "4");
}

#[test]
fn a_held_statement_that_is_only_bound_can_be_described_but_not_fetched() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let bound =
        [parse("", "DELETE FROM users WHERE id = 1 RETURNING name"), bind("p", "")].concat();
    raw.query("BEGIN");
    assert_eq!(raw.sync(&[&bound]), "1 2 Z(T)");
    assert_eq!(raw.sync(&[&describe(b'P', "p")]), "T Z(T)");
    assert_eq!(raw.query("FETCH ALL FROM p"), "E(34000) Z(E)");
    raw.query("ROLLBACK");
    assert_eq!(raw.sync(&[&execute("p", 0)]), "E(34000) Z(I)");
    assert!(gateway.pending().is_empty());

    let later = [bound, run("SELECT 7"), execute("p", 0)].concat();
    assert_eq!(raw.sync(&[&later]), "1 2 1 2 D(7) C(SELECT 1) E(PH001) Z(I)");
    assert_eq!(db.sql(USERS), "10");
    raw.get_approval(&gateway);
    assert_eq!(raw.sync(&[&later]), "1 2 1 2 D(7) C(SELECT 1) D(user 1) C(DELETE 1) Z(I)");
    assert_eq!(db.sql(USERS), "9");
}

#[test]
fn a_bind_is_judged_by_what_prepare_last_put_under_the_name() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let with = |id: &[u8]| [bind_values("", "s", false, &[Some(id)]), execute("", 0)].concat();
    assert_eq!(
        raw.sync(&[&parse("s", "SELECT $1::int"), &with(b"1")]),
        "1 2 D(1) C(SELECT 1) Z(I)"
    );
    raw.query("DEALLOCATE s");
    assert_eq!(raw.sync(&[&with(b"1")]), "E(26000) Z(I)");
    raw.query("PREPARE s(int) AS SELECT $1 + 1");
    assert_eq!(raw.sync(&[&with(b"1")]), "2 D(2) C(SELECT 1) Z(I)");
    raw.query("DEALLOCATE ALL; PREPARE s(int) AS DELETE FROM users WHERE id = $1");
    assert_eq!(raw.sync(&[&with(b"1")]), "E(PH001) Z(I)");
    raw.get_approval(&gateway);
    assert_eq!(raw.sync(&[&with(b"2")]), "E(PH007) Z(I)");
    assert_eq!(raw.sync(&[&with(b"1")]), "2 C(DELETE 1) Z(I)");
    assert_eq!(db.sql(USERS), "9");
}

#[test]
fn text_is_read_under_a_setting_made_earlier_in_its_pipeline() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    raw.query("SET escape_string_warning = off");
    // With the setting on, the DELETE is inside a string.
    let sql = r"WITH a AS (SELECT '\''), d AS (DELETE FROM notes) SELECT 1 --') SELECT 1";
    assert_eq!(raw.sync(&[&run(sql)]), "1 2 D(1) C(SELECT 1) Z(I)");
    let off = "SET standard_conforming_strings = off";
    assert_eq!(raw.sync(&[&run(off), &run(sql)]), "1 2 C(SET) 1 E(PH001) Z(I)");
    raw.send(&[&query(off), &query(sql)]);
    assert_eq!(raw.until(b'Z'), "C(SET) S(standard_conforming_strings off) Z(I)");
    assert_eq!(raw.until(b'Z'), "E(PH001) Z(I)");
    assert_eq!(db.sql(NOTES), "3");
}

#[test]
fn a_sync_during_an_extended_copy_earns_no_reply() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let copy = run("COPY notes FROM STDIN");
    assert_eq!(raw.sync(&[&copy]), "1 E(PH001) Z(I)");
    raw.get_approval(&gateway);
    for (end, answer, count) in
        [(&frame(b'f', &[b"no\0"])[..], "E(57014) Z(I)", "3"), (COPY_DONE, "C(COPY 2) Z(I)", "5")]
    {
        raw.send(&[&copy, SYNC]);
        assert_eq!(raw.until(b'G'), "1 2 G");
        assert_eq!(raw.sync(&[&copy_data("x\n"), SYNC, &copy_data("y\n"), end]), answer);
        assert_eq!(raw.query(NOTES), format!("T D({count}) C(SELECT 1) Z(I)"));
    }
}

#[test]
fn a_fast_path_call_is_judged_like_the_same_call_in_sql() {
    let db = shop();
    db.sql("SELECT lo_create(4242)");
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let invoke = |raw: &mut Raw, name: &str, values: &[Option<&[u8]>]| {
        let oid = db.sql(&format!("SELECT '{name}'::regproc::oid")).parse().unwrap();
        raw.send(&[&call(oid, values)]);
        raw.until(b'Z')
    };
    let (object, read_only) = (4242_u32.to_be_bytes(), 0x40000_u32.to_be_bytes());
    assert_eq!(invoke(&mut raw, "lo_open", &[Some(&object), Some(&read_only)]), "V(0) Z(I)");
    assert_eq!(
        invoke(&mut raw, "lo_unlink", &[Some(&object)]),
        raw.query("SELECT lo_unlink(4242)")
    );
    assert_eq!(db.sql("SELECT count(*) FROM pg_largeobject_metadata"), "1");
    raw.send(&[&call(1, &[])]);
    assert_eq!(raw.until(b'Z'), "E(42883) Z(I)");
}

#[test]
fn a_disconnect_ends_a_running_statement_only_where_postgres_would_notice_it() {
    let db = crate::postgres::shared().database("CREATE TABLE t AS SELECT 0 AS n");
    let gateway = Gateway::start(&db);
    // Each waits for the lock of `blocker`, so none can end before the test lets it.
    let read = "SELECT pg_advisory_xact_lock_shared(1)";
    let write = "UPDATE t SET n = n + 1 WHERE n >= 0";
    db.sql(
        "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
         CREATE TRIGGER wait BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION wait()",
    );
    let mut blocker = Raw::direct(&db);
    let leave = |mut raw: Raw, interval: &str, frames: &[u8]| {
        raw.query(format!("SET client_connection_check_interval = '{interval}'"));
        raw.send(&[frames]);
        let activity =
            format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {}", raw.process_id());
        eventually("the statement to wait", || (db.sql(&activity) == "advisory").then_some(()));
        let backends = activity.replace("wait_event", "count(*)");
        let db = &db;
        move || eventually("the backend to end", || (db.sql(&backends) == "0").then_some(()))
    };
    let mut commits = 0;
    let mut compare = |connect: &dyn Fn() -> Raw, frames: &[u8], writes: bool| {
        blocker.query("SELECT pg_advisory_lock(1)");
        leave(connect(), "20ms", frames)();
        let await_end = leave(connect(), "0", frames);
        blocker.query("SELECT pg_advisory_unlock(1)");
        await_end();
        commits += u32::from(writes);
        assert_eq!(db.sql("TABLE t"), commits.to_string());
    };
    let forms = [query(write), [&run(write), SYNC].concat()];
    let agent = || Raw::agent(&gateway);
    forms.iter().for_each(|frames| compare(&|| Raw::direct(&db), frames, true));
    compare(&agent, &query(read), false);

    // The first try is cut off, which leaves the approval for the second.
    let mut first = agent();
    assert_eq!(first.query(write), "E(PH001) Z(I)");
    gateway.approve(&first.approval_id());
    let approved = format!("/* pghold approval_id={} */ {write}", first.approval_id());
    let path = format!("/api/v1/approvals/{}", first.approval_id());
    let once_unclaimed = || {
        let is_free = || gateway.get(OPERATOR, &path).ok()["execution"] == "unused";
        eventually("the approval", || is_free().then(agent))
    };
    compare(&once_unclaimed, &query(approved), true);

    for policy in
        [json!({"rules": [{"max_rows": 10, "action": "allow"}]}), json!({"observe": true})]
    {
        gateway.set_policy(policy);
        forms.iter().for_each(|frames| compare(&agent, frames, true));
    }
}
