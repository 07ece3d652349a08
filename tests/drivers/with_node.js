// node-postgres through pghold. tests/integration/drivers.rs runs this and plays the operator.

import assert from "node:assert/strict";
import { once } from "node:events";
import process from "node:process";
import pg from "pg";
import Cursor from "pg-cursor";

const pool = new pg.Pool({ connectionString: process.argv[2], max: 3 });

const ids = [1, 2, 3, 4, 5, 6, 7, 8];
const text = "SELECT name FROM users WHERE id = $1";
const users = await Promise.all(ids.map((id) => pool.query({ name: "user", text, values: [id] })));
assert.deepEqual(
  users.map(({ rows }) => rows[0].name),
  ids.map((id) => `user ${id}`),
);

const db = await pool.connect();
const results = await db.query("SELECT 1 AS n; SELECT 2 AS n");
assert.deepEqual(results.map(({ rows }) => rows), [[{ n: 1 }], [{ n: 2 }]]);

await db.query("BEGIN");
await db.query("INSERT INTO notes SELECT unnest($1::int[]), $2", [ids, "added"]);
await db.query("COMMIT");
await assert.rejects(db.query("INSERT INTO notes VALUES ($1)", [1]), { code: "23505" });

const cursor = db.query(new Cursor("SELECT id FROM notes ORDER BY id"));
assert.deepEqual(await cursor.read(2), [{ id: 1 }, { id: 2 }]);
assert.deepEqual(await cursor.read(1), [{ id: 3 }]);
await cursor.close();

await db.query("LISTEN news");
const notified = once(db, "notification");
await pool.query("SELECT pg_notify('news', $1)", ["hello"]);
assert.equal((await notified)[0].payload, "hello");

const remove = "DELETE FROM orders WHERE id = $1";
const refusal = await db.query(remove, [7]).catch((error) => error);
assert.equal(refusal.code, "PH001");
const token = JSON.parse(refusal.detail).approval_id;
process.stdout.write(`${token}\n`);
await once(process.stdin, "data");
assert.equal((await db.query(`/* pghold approval_id=${token} */ ${remove}`, [7])).rowCount, 1);

db.release();
await pool.end();
