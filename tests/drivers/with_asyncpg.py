"""asyncpg through pghold. tests/integration/drivers.rs runs this and plays the operator."""

import asyncio
import json
import sys

import asyncpg

DELETE = "DELETE FROM orders WHERE id = $1"


async def type_introspection(db):
    sql = "SELECT $1::mood[], $2::size, total FROM orders WHERE id = 2"
    moods, size, total = await db.fetchrow(sql, ["cross"], (3, 4))
    assert (moods, dict(size), total) == (["cross"], {"width": 3, "height": 4}, 3)
    await db.set_type_codec("jsonb", encoder=json.dumps, decoder=json.loads, schema="pg_catalog")
    assert await db.fetchval("SELECT $1::jsonb", {"a": 1}) == {"a": 1}


async def cursors(db):
    async with db.transaction(isolation="repeatable_read", readonly=True):
        sql = "SELECT id FROM users ORDER BY id"
        assert [row["id"] async for row in db.cursor(sql, prefetch=7)] == list(range(1, 101))
        cursor = await db.cursor(sql)
        await cursor.forward(10)
        assert (await cursor.fetchrow())["id"] == 11


async def writes(db):
    await db.executemany("INSERT INTO notes VALUES ($1, $2)", [(n, "many") for n in range(10)])
    await db.copy_records_to_table("notes", records=[(n, "copied") for n in range(10, 500)])
    assert await db.fetchval("UPDATE notes SET body = $1 WHERE id = 3 RETURNING id", "new") == 3
    assert await db.fetchval("SELECT count(*) FROM notes") == 500


async def timeout(db):
    try:
        await db.execute("SELECT pg_sleep(600)", timeout=0.2)
    except TimeoutError:
        assert await db.fetchval("SELECT 1", timeout=30) == 1
    else:
        raise AssertionError("it was not cancelled")


async def pool_reset(pool):
    async with pool.acquire() as db:
        backend = await db.fetchval("SELECT pg_backend_pid()")
        await db.execute("SET work_mem = '77MB'; SELECT pg_advisory_lock(1); LISTEN news")
    assert await pool.fetchval("SELECT pg_backend_pid()") == backend
    assert await pool.fetchval("SHOW work_mem") != "77MB"


async def approval(db):
    try:
        await db.execute(DELETE, 7)
    except asyncpg.PostgresError as error:
        assert error.sqlstate == "PH001", error
        token = json.loads(error.detail)["approval_id"]
    else:
        raise AssertionError("it was not held")
    input(f"{token}\n")
    assert await db.execute(f"/* pghold approval_id={token} */ {DELETE}", 7) == "DELETE 1"


async def main():
    async with asyncpg.create_pool(sys.argv[1], min_size=1, max_size=1) as pool:
        await pool_reset(pool)
        for work in type_introspection, cursors, writes, timeout, approval:
            async with pool.acquire() as db:
                await work(db)


asyncio.run(main())
