//! Real clients, unchanged: each one's ordinary work, a refusal and an approved statement.
//!
//! The programs in other languages are in tests/drivers. scripts/test installs what they need.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::json;
use tokio_postgres::types::Type;

use crate::harness::{AGENT, Gateway, Output, Refusal, psql};
use crate::postgres::{self, Database, program, run};

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/drivers");
const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");
/// Where Debian puts pgJDBC, and where scripts/test does on other systems.
const JDBC: &str =
    concat!("/usr/share/java/postgresql.jar:", env!("CARGO_MANIFEST_DIR"), "/target/jdbc/*");
const DELETE: &str = "DELETE FROM orders WHERE id = 7";

/// A shop where the agent may write to `notes`, and any other write is held.
fn shop() -> (Database<'static>, Gateway) {
    let database = postgres::shared().database(include_str!("../drivers/shop.sql"));
    let rule = json!({"table": "notes", "operation": ["INSERT", "UPDATE", "COPY FROM"], "action": "allow"});
    let gateway = Gateway::with_policy(&database, json!({"rules": [rule]}));
    (database, gateway)
}

#[track_caller]
fn assert_only_order_7_is_gone(database: &Database) {
    assert_eq!(database.sql("SELECT count(*), bool_or(id = 7) FROM orders"), "99|f");
}

fn python(arguments: &[&str]) -> Command {
    let mut python = Command::new(PYTHON);
    // -E, because PYTHONOPTIMIZE would switch the assertions off.
    python.arg("-BE").args(arguments).current_dir(PROGRAMS);
    python
}

/// Runs a program that does its ordinary work, is refused the deletion of order 7,
/// prints the request's ID, and tries again once it has read a line.
fn drive(client: &mut Command) {
    let (database, gateway) = shop();
    client.arg(gateway.url(AGENT)).current_dir(PROGRAMS);
    client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = client
        .spawn()
        .unwrap_or_else(|e| panic!("cannot run {client:?}: {e}; scripts/test installs it"));
    let id = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().map(Result::unwrap);
    if let Some(id) = &id {
        assert_eq!(gateway.pending().len(), 1, "something harmless was held");
        assert_eq!(database.sql("SELECT count(*) FROM orders"), "100");
        gateway.approve(id);
        writeln!(child.stdin.as_mut().unwrap()).unwrap();
    }
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && id.is_some(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_only_order_7_is_gone(&database);
}

/// Runs a client in wait mode and approves all that it asks for. Returns the number of requests.
fn approving(gateway: &Gateway, client: &mut Command) -> usize {
    client.env("PGOPTIONS", "-c pghold.mode=wait");
    std::thread::scope(|scope| {
        let client = scope.spawn(|| run(client));
        let mut approved = 0;
        while !client.is_finished() {
            for request in gateway.pending() {
                gateway.approve(request["id"].as_str().unwrap());
                approved += 1;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        approved
    })
}

#[test]
fn psql_describes_a_database_as_it_does_directly() {
    let (database, gateway) = shop();
    let lists = "d d+ dA+ dAc+ dAf+ da db dC+ dc+ dconfig+ dD+ dd ddp dE+ des+ det+ deu+ dew+ dF+ \
                 dFd+ dFp+ dFt+ df+ dg+ di+ dL+ dl+ dm+ dn+ do+ dP+ dp dRp+ dRs drds ds+ dT+ dt+ \
                 du+ dv+ dX dx dx+ dy+ z";
    let relations = "users orders events old_events names moods orders_by_user orders_id_seq size";
    let mut commands: Vec<_> = lists.split(' ').map(|list| format!("\\{list}")).collect();
    commands.extend(relations.split(' ').map(|name| format!("\\d+ {name}")));
    let others = [r"\sf unchanged", r"\sv names", r"\l template0", r"\dAo+ brin", r"\dAp+ brin"];
    let commands: Vec<_> = commands.iter().map(String::as_str).chain(others).collect();

    // Vacuum first, so that no size changes between the two runs.
    database.sql("VACUUM ANALYZE");
    let through = gateway.real_psql(AGENT, &commands);
    assert!(through.ok().contains("People who order"));
    assert_eq!(through.ok(), psql(&database.url("owner"), &commands).ok());
}

#[test]
fn psql_copies_both_ways_and_runs_an_approved_statement() {
    let (database, gateway) = shop();
    let file = gateway.path("users.csv").display().to_string();
    let export = format!(r"\copy (SELECT id, name FROM users) TO '{file}' CSV");
    let import = format!(r"\copy notes FROM '{file}' CSV");
    assert_eq!(gateway.real_psql(AGENT, &[&export, &import]).ok(), "COPY 100\nCOPY 100");
    assert_eq!(database.sql("SELECT body FROM notes WHERE id = 9"), "user 9");

    let refusal = gateway.real_psql(AGENT, &[DELETE]).refusal();
    gateway.approve(refusal.approval_id());
    assert_eq!(gateway.real_psql(AGENT, &[&refusal.with_token(DELETE)]).ok(), "DELETE 1");
    assert_only_order_7_is_gone(&database);
}

#[test]
fn psql_reads_large_objects_freely_and_writes_them_if_policy_allows() {
    let (database, gateway) = shop();
    let file = gateway.path("object").display().to_string();
    gateway.real_psql(AGENT, &[&format!(r"\lo_export 4242 '{file}'")]).ok();
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "large ".repeat(10000));

    let unlink = r"\lo_unlink 4242";
    assert_eq!(gateway.real_psql(AGENT, &[unlink]).refusal().code, "PH001");
    gateway.set_policy(json!({"rules": [{"operation": "LARGE OBJECT WRITE", "action": "allow"}]}));
    gateway.real_psql(AGENT, &[&format!(r"\lo_import '{file}'"), unlink]).ok();
    let objects = "SELECT oid = 4242, length(lo_get(oid)) FROM pg_largeobject_metadata";
    assert_eq!(database.sql(objects), "f|60000");
}

#[test]
fn pg_dump_writes_what_it_writes_directly() {
    let (database, gateway) = shop();
    for flags in [&[][..], &["--inserts", "--create", "--serializable-deferrable"]] {
        let dump = |url: String| {
            let dump = run(Command::new(program("pg_dump")).args(flags).arg(url));
            // The key of \restrict is random.
            dump.lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n")
        };
        let through = dump(gateway.url(AGENT));
        assert!(through.contains("user 100") && through.contains("lowrite"));
        assert_eq!(through, dump(database.url("owner")));
    }
    let mut parallel = Command::new(program("pg_dump"));
    run(parallel.args(["-Fd", "-j2", "-f"]).arg(gateway.path("dump")).arg(gateway.url(AGENT)));
    assert!(gateway.pending().is_empty());
}

#[test]
fn pgbench_reads_in_every_mode_and_writes_if_policy_allows() {
    let database = postgres::shared().database("");
    let allow = json!({"rules": [{"agent": AGENT, "action": "allow"}]});
    let gateway = Gateway::with_policy(&database, allow);
    let pgbench = |flags: &str| {
        Output::of(Command::new(program("pgbench")).args(flags.split(' ')).arg(gateway.url(AGENT)))
    };
    let modes = ["simple", "extended", "prepared"];
    pgbench("-i -q").ok();
    for mode in modes {
        assert!(pgbench(&format!("-n -c2 -t5 -M {mode}")).ok().contains("processed: 10/10"));
    }
    let books = "SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts) \
                 FROM pgbench_history";
    assert_eq!(database.sql(books), "30|t");

    gateway.set_policy(json!({}));
    for mode in modes {
        assert!(pgbench(&format!("-n -S -c2 -t50 -M {mode}")).ok().contains("processed: 100/100"));
    }
    let script = gateway.path("script.sql");
    std::fs::write(&script, "UPDATE pgbench_tellers SET filler = 'x' WHERE tid = 1").unwrap();
    let mut update = Command::new(program("pgbench"));
    update.args(["-n", "-t1", "-Mprepared", "-f"]).arg(script).arg(gateway.url(AGENT));
    assert!(Output::of(&mut update).stderr.contains("approval_required"));
    assert_eq!(approving(&gateway, &mut update), 1);
    assert_eq!(database.sql("SELECT tid FROM pgbench_tellers WHERE filler = 'x'"), "1");
}

#[tokio::test]
async fn tokio_postgres_works_unchanged() {
    let (database, gateway) = shop();
    let mut client = gateway.connect(AGENT).await;
    let typed = client.prepare("SELECT $1::mood, $2::size, $3::price").await.unwrap();
    assert_eq!(
        typed.params().iter().map(Type::name).collect::<Vec<_>>(),
        ["mood", "size", "price"]
    );

    let insert = client.prepare("INSERT INTO notes VALUES ($1, 'piped')").await.unwrap();
    let piped = tokio::try_join!(client.execute(&insert, &[&1]), client.execute(&insert, &[&2]));
    assert_eq!(piped.unwrap(), (1, 1));

    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT id FROM users", &[]).await.unwrap();
    for expected in [60, 40] {
        assert_eq!(transaction.query_portal(&portal, 60).await.unwrap().len(), expected);
    }
    transaction.commit().await.unwrap();

    let delete = "DELETE FROM orders WHERE id = $1";
    let refusal = Refusal::of(client.execute(delete, &[&7]).await);
    gateway.approve(refusal.approval_id());
    assert_eq!(client.execute(&refusal.with_token(delete), &[&7]).await.unwrap(), 1);
    assert_only_order_7_is_gone(&database);
}

#[tokio::test]
async fn a_setting_named_by_a_parameter_is_judged_by_the_bound_value() {
    let gateway = Gateway::start(&postgres::shared().database(""));
    let client = gateway.connect(AGENT).await;
    for name in ["$1", "$1::text", "$1::varchar"] {
        let set = client.prepare(&format!("SELECT set_config({name}, $2, false)")).await.unwrap();
        client.execute(&set, &[&"app.tenant", &name]).await.unwrap();
        assert_eq!(client.query_one("SHOW app.tenant", &[]).await.unwrap().get::<_, &str>(0), name);
        for guarded in ["Role", "session_replication_role", "transaction_read_only"] {
            assert_eq!(Refusal::of(client.execute(&set, &[&guarded, &"off"]).await).code, "PH001");
        }
    }
    for computed in [
        "SELECT set_config($1::varchar(4), 'none', false)",
        "SELECT set_config($1 || '', 'none', false)",
        "SELECT $1::name, set_config($1::text, 'none', false)",
    ] {
        assert_eq!(Refusal::of(client.execute(computed, &[&"role.x"]).await).code, "PH001");
    }
}

#[test]
fn psycopg_works_unchanged() {
    drive(&mut python(&["with_psycopg.py"]));
}

#[test]
fn asyncpg_works_unchanged() {
    drive(&mut python(&["with_asyncpg.py"]));
}

#[test]
fn sqlalchemy_works_unchanged() {
    drive(&mut python(&["with_sqlalchemy.py"]));
}

#[test]
fn node_postgres_works_unchanged() {
    drive(Command::new("node").arg("with_node.js"));
}

#[test]
fn pgjdbc_works_unchanged() {
    drive(Command::new("java").args(["-XX:TieredStopAtLevel=1", "-cp", JDBC, "WithJdbc.java"]));
}

#[test]
fn alembic_migrates_up_and_down_in_wait_mode() {
    let (database, gateway) = shop();
    let before = database.dump();
    let alembic = |arguments: [&str; 2]| {
        let mut alembic = python(&["-m", "alembic"]);
        approving(&gateway, alembic.args(arguments).env("DATABASE_URL", gateway.url(AGENT)))
    };
    // The migration's seven statements, and two for Alembic's own table.
    assert_eq!(alembic(["upgrade", "head"]), 9);
    let reviews = "SELECT email, stars FROM reviews JOIN users ON users.id = user_id ORDER BY 1";
    assert_eq!(database.sql(reviews), "1@example.com|5\n2@example.com|3");

    // A dropped column cannot be brought back, so policy has to accept the loss.
    gateway.set_policy(json!({"block_unrecoverable_operations": false}));
    assert_eq!(alembic(["downgrade", "base"]), 4);
    database.sql("DROP TABLE alembic_version");
    assert_eq!(database.dump(), before);
}
