//! Generated conversations get the same replies from Postgres and through pghold.
//!
//! `PGHOLD_TEST_CONVERSATIONS` plays more of them.

use serde_json::json;

use crate::harness::Gateway;
use crate::postgres;
use crate::raw::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v < 100));
    CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)";
const FRESH: &str = "TRUNCATE t, late; INSERT INTO t SELECT n, n FROM generate_series(1, 20) n";
const OPENING: &str = "CREATE TEMP TABLE scratch (n int)";
const CONTENT: &str = "TABLE t ORDER BY id; TABLE late; SHOW application_name";

const READS: &[&str] = &[
    "SELECT 1",
    "SELECT generate_series(1, 3)",
    "SELECT id, v FROM t WHERE id < 4 ORDER BY id",
    "SELECT count(*) FROM scratch",
    "SELECT 1 / (2 - n) FROM generate_series(1, 3) n",
    "SELECT * FROM missing",
    "SELEC 1",
    "",
    r"SELECT 'a\\b', 'é'",
    "COPY (SELECT generate_series(1, 2)) TO STDOUT",
    "SHOW application_name",
];
const CONTROL: &[&str] = &[
    "BEGIN",
    "BEGIN",
    "COMMIT",
    "ROLLBACK",
    "COMMIT AND CHAIN",
    "SAVEPOINT a",
    "RELEASE a",
    "ROLLBACK TO a",
    "SET application_name = 'x'",
    "SET LOCAL application_name = 'y'",
    "SET standard_conforming_strings = off",
    "RESET ALL",
    "DECLARE c CURSOR FOR SELECT generate_series(1, 3)",
    "FETCH 2 FROM c",
];
const SLOW_PATH: &[&str] = &[
    "PREPARE s AS SELECT 5",
    "PREPARE w AS UPDATE t SET v = v + 1 WHERE id = 5",
    "EXECUTE s",
    "EXECUTE w",
    "DEALLOCATE s",
    "DEALLOCATE ALL",
    "INSERT INTO scratch VALUES (1), (2) RETURNING n",
    "DELETE FROM scratch",
    "INSERT INTO t VALUES (21, 0)",
    "INSERT INTO t VALUES (1, 0)",
    "INSERT INTO late VALUES (1), (1)",
    "INSERT INTO missing VALUES (1)",
    "UPDATE t SET v = v + 1 WHERE id < 4 RETURNING 0",
    "UPDATE t SET v = 100 WHERE id = 2",
    "UPDATE t SET nothing = 1 WHERE id = 2",
    "DELETE FROM t WHERE id = 3",
];

/// Frames that belong together, and how to show them.
type Step = (String, Vec<u8>);

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % sides
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.roll(from.len())]
    }

    fn sql(&mut self) -> &'static str {
        let family = self.pick(&[READS, CONTROL, SLOW_PATH]);
        self.pick(family)
    }

    /// A Query is assessed whole, so an EXECUTE of no statement fails it before
    /// what comes earlier has run. That difference is meant.
    fn later_sql(&mut self, name: char) -> String {
        match self.sql() {
            sql if sql.starts_with("EXECUTE") => {
                format!("PREPARE {name} AS SELECT 6; EXECUTE {name}; DEALLOCATE {name}")
            }
            sql => sql.into(),
        }
    }

    fn step(&mut self) -> Step {
        let (name, portal) = (self.pick(&["", "", "s", "w"]), self.pick(&["", "", "p"]));
        let (sql, limit) = (self.sql(), self.pick(&[0, 0, 1, 2]));
        // pghold refuses an EXECUTE of an EXECUTE or of nothing, whose reach it cannot tell.
        let name = if sql.starts_with("EXECUTE") || sql.is_empty() { "" } else { name };
        let tail = [bind(portal, name), describe(b'P', portal), execute(portal, limit)].concat();
        match self.roll(20) {
            0..=3 => (format!("Query {sql}"), query(sql)),
            4 | 5 => {
                let text = format!("{sql}; {}; {}", self.later_sql('x'), self.later_sql('y'));
                (format!("Query {text}"), query(text))
            }
            6..=9 => (
                format!("Parse {name:?} {sql}, run as {portal:?} for {limit}"),
                [parse(name, sql), tail].concat(),
            ),
            10 => {
                (format!("Parse {name:?} {sql}"), [parse(name, sql), describe(b'S', name)].concat())
            }
            11 => (format!("Run {name:?} as {portal:?} for {limit}"), tail),
            12 => (format!("Execute {portal:?} for {limit}"), execute(portal, limit)),
            13 => (
                format!("Close {name:?}, {portal:?}"),
                [close(b'S', name), close(b'P', portal)].concat(),
            ),
            14 => {
                let sql = self.pick(&["COPY scratch FROM STDIN", "COPY late FROM STDIN"]);
                let (data, extended) = (self.pick(&["7\n", "x\n"]), self.roll(2) == 0);
                let start = if extended { run(sql) } else { query(sql) };
                (
                    format!("{sql} with {data:?}, extended: {extended}"),
                    [&start, &copy_data(data), COPY_DONE].concat(),
                )
            }
            15 => {
                let sql = self.pick(&["SELECT $1::int", "UPDATE t SET v = $1 WHERE id = 6"]);
                let value = self.pick(&[None, Some("8"), Some("x")]);
                let bind = bind_values("", "", false, &[value.map(str::as_bytes)]);
                (format!("{sql} with {value:?}"), [parse("", sql), bind, execute("", 0)].concat())
            }
            _ => ("Sync".into(), SYNC.into()),
        }
    }
}

/// Everything in a reply but the OIDs of tables, and the server's source lines.
fn spell(reply: &Reply) -> String {
    match reply.tag {
        b'E' | b'N' => {
            format!("{} {:?}", reply.brief(), b"SMDHPW".map(|kind| reply.field(kind)))
        }
        b'T' => {
            let (mut body, mut at) = (reply.body.clone(), 2);
            while let Some(name) = body[at..].iter().position(|byte| *byte == 0) {
                body[at + name + 1..][..4].fill(0);
                at += name + 19;
            }
            format!("T {}", body.escape_ascii())
        }
        tag => format!("{} {}", char::from(tag), reply.body.escape_ascii()),
    }
}

/// Whether the replies differ here by design. What follows them is not compared.
fn is_inherent(direct: &[String], relayed: &[String]) -> bool {
    let starts =
        |replies: &[String], text| replies.first().is_some_and(|reply| reply.contains(text));
    // An EXECUTE is looked up before its Bind is sent, so its error comes before BindComplete.
    let early =
        starts(relayed, "E(26000)") && starts(direct, "2 ") && direct.get(2) == relayed.first();
    // After a checked write the rest of a pipeline runs in pghold's transaction block.
    let in_block = ["DECLARE CURSOR can only be used in", "SET LOCAL can only be used in"];
    // pghold could not follow transaction control or COPY that is run by name.
    let by_name = starts(relayed, "pghold cannot run the prepared statement");
    // A stray message ends a copy and the connection. Postgres says so twice.
    let stray = [direct, relayed].iter().all(|replies| starts(replies, "during COPY from stdin"));
    // A failed Query leaves Postgres an unnamed portal, which does not outlive pghold's savepoint.
    let portal = starts(direct, "E(25P02)") && starts(relayed, "E(34000)");
    early || portal || stray || by_name || in_block.into_iter().any(|text| starts(direct, text))
}

/// From 18 on, Postgres loses track of its own transaction if a Query follows an Execute with no
/// Sync between them ("unexpected state STARTED"). There, `sync_first` puts one in.
fn play(mut raw: Raw, steps: &[Step], sync_first: bool) -> Vec<String> {
    let lead = |frames: &[u8]| if sync_first && frames[0] == b'Q' { SYNC } else { &[] };
    let frames: Vec<u8> = steps.iter().flat_map(|(_, f)| [lead(f), f].concat()).collect();
    raw.send(&[&query(OPENING), &frames, SYNC, &query("COMMIT"), &query(CONTENT), TERMINATE]);
    raw.replies(0).iter().map(spell).collect()
}

#[test]
fn generated_conversations_get_the_same_replies_direct_and_through_pghold() {
    let db = postgres::shared().database(TABLE);
    // A cap on rows makes pghold run the write in a transaction block of its own.
    let rules =
        json!([{"operation": "UPDATE", "max_rows": 10000, "action": "allow"}, {"action": "allow"}]);
    let gateway =
        Gateway::with_policy(&db, json!({"rules": rules, "unknown_impact_action": "allow"}));
    let mut owner = Raw::direct(&db);
    let sync_first = db.sql("SELECT current_setting('server_version_num')::int >= 180000") == "t";
    let mut difference = |steps: &[Step]| {
        let [direct, relayed] = [Raw::direct(&db), Raw::agent(&gateway)].map(|raw| {
            owner.query(FRESH);
            play(raw, steps, sync_first)
        });
        let at = (0..=direct.len()).find(|at| direct.get(*at) != relayed.get(*at))?;
        if is_inherent(&direct[at..], &relayed[at..]) {
            return None;
        }
        let from =
            |replies: &[String]| replies.iter().skip(at).take(3).cloned().collect::<Vec<_>>();
        Some(format!("  direct {:?}\n  pghold {:?}", from(&direct), from(&relayed)))
    };
    let count = std::env::var("PGHOLD_TEST_CONVERSATIONS").map_or(25, |n| n.parse().unwrap());
    let mut failures = Vec::new();
    for seed in 0..count {
        let mut dice = Dice(seed);
        let mut steps: Vec<Step> = (0..14).map(|_| dice.step()).collect();
        let Some(mut found) = difference(&steps) else { continue };
        for index in (0..steps.len()).rev() {
            let fewer = [&steps[..index], &steps[index + 1..]].concat();
            if let Some(still) = difference(&fewer) {
                (steps, found) = (fewer, still);
            }
        }
        let shown: Vec<&String> = steps.iter().map(|(shown, _)| shown).collect();
        failures.push(format!("seed {seed}: {shown:?}\n{found}"));
        if failures.len() == 12 {
            break;
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
