"""psycopg 3 through pghold. tests/integration/drivers.rs runs this and plays the operator."""

import json
import sys

import psycopg
from psycopg.types import TypeInfo
from psycopg.types.composite import CompositeInfo
from psycopg.types.enum import EnumInfo

INSERT = "INSERT INTO notes VALUES (%s, %s)"
DELETE = "DELETE FROM orders WHERE id = %s"


def error_of(action):
    try:
        action()
    except psycopg.Error as error:
        return error
    raise AssertionError("it was not refused")


def notes(db):
    return db.execute("SELECT count(*) FROM notes").fetchone()[0]


def prepared_statements(db):
    # With room for two, psycopg also has to deallocate.
    db.prepared_max = 2
    for n in range(1, 9):
        sql = f"SELECT name, {n % 3} FROM users WHERE id = %s"
        row = db.execute(sql, [n], prepare=True, binary=n % 2 == 0).fetchone()
        assert row == (f"user {n}", n % 3)


def types(db):
    assert TypeInfo.fetch(db, "price").name == "price"
    assert list(EnumInfo.fetch(db, "mood").labels) == ["calm", "cross"]
    assert list(CompositeInfo.fetch(db, "size").field_names) == ["width", "height"]


def server_side_cursor(db):
    with db.transaction(), db.cursor("page", scrollable=True) as cursor:
        cursor.itersize = 7
        cursor.execute("SELECT id FROM users WHERE id > %s ORDER BY id", [10])
        cursor.scroll(5)
        assert [n for (n,) in cursor] == list(range(16, 101))


def pipeline(db):
    with db.pipeline():
        db.cursor().executemany(INSERT, [(n, "piped") for n in range(10)])
        assert notes(db) == 10

    def refused_midway():
        with db.pipeline():
            db.execute(INSERT, [10, "before"])
            db.execute("DROP SCHEMA public CASCADE")
            db.execute(INSERT, [11, "after"])

    assert error_of(refused_midway).sqlstate == "PH002"
    assert notes(db) == 10


def savepoints(db):
    with db.transaction():
        db.execute(INSERT, [20, "kept"])
        with db.transaction():
            db.execute(INSERT, [21, "rolled back"])
            raise psycopg.Rollback
    assert notes(db) == 11


def copy(db):
    rows = [(n, f"tab\tand ü {n}") for n in range(100, 600)]
    with db.cursor().copy("COPY notes FROM STDIN") as stream:
        for row in rows:
            stream.write_row(row)
    out = "COPY (SELECT * FROM notes WHERE id >= 100 ORDER BY id) TO STDOUT (FORMAT binary)"
    with db.cursor().copy(out) as stream:
        stream.set_types(["int4", "text"])
        assert list(stream.rows()) == rows


def notifications(db):
    db.execute("LISTEN news")
    db.execute("NOTIFY news, 'hello'")
    assert [n.payload for n in db.notifies(timeout=10, stop_after=1)] == ["hello"]


def approval(db):
    error = error_of(lambda: db.execute(DELETE, [7]))
    assert error.sqlstate == "PH001"
    token = json.loads(error.diag.message_detail)["approval_id"]
    input(f"{token}\n")
    assert db.execute(f"/* pghold approval_id={token} */ {DELETE}", [7]).rowcount == 1


with psycopg.connect(sys.argv[1], autocommit=True) as db:
    prepared_statements(db)
    types(db)
    server_side_cursor(db)
    pipeline(db)
    savepoints(db)
    copy(db)
    notifications(db)
    approval(db)
