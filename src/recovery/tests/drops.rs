use super::*;

pub const EVERY_KIND: &str = include_str!("every_kind.sql");
pub const PARTITIONS: &str = include_str!("partitions.sql");

#[tokio::test]
async fn a_dropped_table_comes_back_with_all_that_hung_on_it() {
    let fixture = Fixture::new(EVERY_KIND);
    let all =
        "DROP TABLE users, teams, orders, nothing, \"odd \"\" schema\".\"line\nbreak\" CASCADE";
    fixture.round_trips(&["DROP TABLE users CASCADE", all]).await;
    let next = fixture.db.sql("INSERT INTO users (email) VALUES ('d@w') RETURNING id, ticket");
    assert_eq!(next, "4|91");
}

#[tokio::test]
async fn a_dropped_view_comes_back_with_the_views_on_it() {
    Fixture::new(EVERY_KIND).round_trips(&["DROP VIEW writable CASCADE"]).await;
}

#[tokio::test]
async fn partitions_come_back_with_or_without_their_parent() {
    let fixture = Fixture::new(PARTITIONS);
    fixture.db.sql_as_superuser("ALTER TABLE late_1 DISABLE TRIGGER pass");
    fixture
        .round_trips(&[
            "DROP TABLE events CASCADE",
            "DROP TABLE late, rest CASCADE",
            "DROP TABLE kinds CASCADE",
        ])
        .await;
}

#[tokio::test]
async fn children_come_back_with_what_they_inherited_and_what_they_changed() {
    let fixture = Fixture::new(
        "CREATE TABLE animal (id serial, name text DEFAULT 'x' CHECK (name <> ''), legs int NOT NULL,
                              pairs int GENERATED ALWAYS AS (legs / 2) STORED);
         CREATE TABLE owned (keeper text);
         CREATE TABLE dog (legs int, tricks int CHECK (tricks > 0)) INHERITS (animal, owned);
         CREATE TABLE puppy () INHERITS (dog);
         ALTER TABLE ONLY dog ALTER name DROP DEFAULT, ALTER name SET STORAGE MAIN;
         ALTER TABLE dog ALTER keeper SET NOT NULL;
         INSERT INTO animal (legs) VALUES (2);
         INSERT INTO dog (legs, keeper) VALUES (4, 'a');
         INSERT INTO puppy (legs, keeper) VALUES (4, 'b')",
    );
    fixture
        .round_trips(&["DROP TABLE animal CASCADE", "DROP TABLE dog, puppy", "DELETE FROM animal"])
        .await;
}

#[tokio::test]
async fn two_tables_that_reference_each_other_are_restored_together() {
    let fixture = Fixture::new(
        "CREATE TABLE a (id int PRIMARY KEY, b int NOT NULL);
         CREATE TABLE b (id int PRIMARY KEY, a int NOT NULL REFERENCES a ON DELETE CASCADE);
         INSERT INTO a VALUES (1, 2); INSERT INTO b VALUES (2, 1);
         ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b ON DELETE CASCADE",
    );
    fixture.round_trips(&["DROP TABLE a, b", "TRUNCATE a CASCADE", "DELETE FROM a"]).await;
}

#[tokio::test]
async fn named_not_null_constraints_and_virtual_columns_come_back_where_the_server_has_them() {
    let fixture =
        Fixture::new("CREATE TABLE t (a int NOT NULL, b int); INSERT INTO t VALUES (1, NULL)");
    if fixture.session(OWNER).await.server_version() >= 180_000 {
        fixture.db.sql(
            "ALTER TABLE t RENAME CONSTRAINT t_a_not_null TO needed;
             ALTER TABLE t ADD c int GENERATED ALWAYS AS (a + 1) VIRTUAL, ADD CONSTRAINT later NOT NULL b NOT VALID,
                 ADD CONSTRAINT wish CHECK (a > 5) NOT ENFORCED;
             COMMENT ON CONSTRAINT needed ON t IS 'why'",
        );
    }
    fixture.round_trips(&["DROP TABLE t"]).await;
}

#[tokio::test]
async fn the_report_names_each_table_with_its_rows() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT generate_series(1, 3) n");
    let report = fixture.undo(&fixture.run(OWNER, "DROP TABLE t").await).await.unwrap();
    let expected = serde_json::json!([{"name": "public.t", "action": "recreated", "rows": 3}]);
    assert_eq!(serde_json::to_value(report.tables).unwrap(), expected);
}
