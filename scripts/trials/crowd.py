"""The soak's load: agents, HTTP callers and event subscribers that keep coming and going.

Nothing here is meant to fail, so an unexpected answer ends the run.
"""

import asyncio
import base64
import itertools
import socket
import struct
from collections import Counter
from dataclasses import dataclass, field
from random import Random

import httpx
import psycopg

from .clients import DATABASE, Channel, Endpoint, Json, Reply, Sending, call, log_in
from .proxy import reset
from .servers import HOST, OPERATOR, Connection, token_of
from .verdict import Violation

SERVED = "every client is served"
AGENTS = [f"agent-{number}" for number in range(10)]
SETUP = """
CREATE TABLE squares (id int PRIMARY KEY, square int, label text);
INSERT INTO squares SELECT i, i * i, md5(i::text) FROM generate_series(1, 1000) i;
CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL DEFAULT 0, mark bigint);
INSERT INTO counters SELECT generate_series(0, {clients} + 100);
ANALYZE
"""
PAGES = [
    "/health",
    "/pending",
    "/metrics",
    "/audit?limit=20",
    "/api/v1/agents",
    "/api/v1/snapshots",
]
# An agent's mean pause between two things that it does, in seconds.
PAUSE = 0.2


@dataclass
class Crowd:
    endpoint: Endpoint
    http: httpx.AsyncClient
    counts: Counter[str] = field(default_factory=Counter)
    numbers: "itertools.count[int]" = field(default_factory=itertools.count)
    leaving: bool = False

    async def ask(self, path: str, body: Json | None = None) -> None:
        answer = await call(self.http, self.endpoint, path, body)
        if answer.code != 200:
            raise Violation(SERVED, f"{path} gave {answer}")
        self.counts["HTTP calls"] += 1

    async def caller(self, random: Random) -> None:
        while not self.leaving:
            await self.ask(random.choice(PAGES))
            sql = f"SELECT label AS c{next(self.numbers)} FROM squares WHERE id = 1"
            await self.ask("/api/v1/classify", {"sql": sql})
            by_rpc = Sending(random.choice(AGENTS), sql, channel=Channel.RPC)
            expect(await by_rpc.send(self.http, self.endpoint), "executed")
            self.counts["JSON-RPC statements"] += 1
            await asyncio.sleep(random.uniform(0, 2))

    async def subscriber(self, random: Random) -> None:
        """Follows the events for a while, reading them or not."""
        while not self.leaving:
            path, status = random.choice([("events", b"200"), ("ws?events=true", b"101")])
            lines = [f"GET /api/v1/{path} HTTP/1.1", f"Host: {HOST}"]
            lines.append(f"Authorization: Bearer {token_of(OPERATOR)}")
            if status == b"101":
                key = base64.b64encode(random.randbytes(16)).decode()
                lines += ["Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13"]
                lines.append(f"Sec-WebSocket-Key: {key}")
            reader, writer = await asyncio.open_connection(HOST, self.endpoint.api)
            writer.write("\r\n".join([*lines, "", ""]).encode())
            if status not in (line := await reader.readline()):
                raise Violation(SERVED, f"{path} gave {line!r}")
            reads = random.random() < 0.7
            for _ in range(random.randint(1, 20)):
                await asyncio.sleep(0.25)
                if reads:
                    await drain(reader)
            if random.random() < 0.5:
                reset(writer.get_extra_info("socket"))
            writer.close()
            self.counts["event subscriptions"] += 1


@dataclass
class Client:
    """One of an agent's connections after another. It alone writes to row `number`."""

    crowd: Crowd
    number: int
    random: Random

    @property
    def agent(self) -> str:
        return AGENTS[self.number % len(AGENTS)]

    async def run(self) -> None:
        crowd, random = self.crowd, self.random
        deeds = {
            self.read: 40,
            self.new_shape: 44,
            self.prepare: 12,
            self.browse: 3,
            self.write: 0.7,
        }
        exits = [self.say_goodbye] * 4
        exits += [self.vanish, self.vanish_reading, self.vanish_writing, self.vanish_waiting]
        await asyncio.sleep(random.uniform(0, 5))
        while not crowd.leaving:
            try:
                if random.random() < 0.1:
                    await self.vanish_logging_in()
                connection = await log_in(crowd.endpoint, self.agent)
                crowd.counts["connections"] += 1
                try:
                    # A tenth of the clients keep one connection throughout.
                    for _ in range(random.randint(1, 200) if self.number % 10 else 10**9):
                        await asyncio.sleep(random.uniform(0, 2 * PAUSE))
                        if crowd.leaving:
                            break
                        await random.choices(list(deeds), list(deeds.values()))[0](connection)
                    await random.choice(exits)(connection)
                finally:
                    await connection.close()
            except psycopg.Error as error:
                raise Violation(SERVED, f"{self.agent} got {error.sqlstate}: {error}") from None

    async def select(self, connection: Connection, column: str, prepare: bool) -> None:
        id_ = self.random.randint(1, 1000)
        sql = f"SELECT square AS {column} FROM squares WHERE id = %s"
        rows = await (await connection.execute(sql, [id_], prepare=prepare)).fetchall()
        if rows != [(id_ * id_,)]:
            raise Violation(SERVED, f"{id_} gave {rows}")
        self.crowd.counts["reads"] += 1

    async def read(self, connection: Connection) -> None:
        await self.select(connection, "square", prepare=False)

    async def new_shape(self, connection: Connection) -> None:
        await self.select(connection, f"c{next(self.crowd.numbers)}", prepare=False)
        self.crowd.counts["reads of a new shape"] += 1

    async def prepare(self, connection: Connection) -> None:
        # psycopg closes the oldest beyond these.
        connection.prepare_threshold, connection.prepared_max = 5, 10
        await self.select(connection, f"p{next(self.crowd.numbers)}", prepare=True)
        self.crowd.counts["statements prepared"] += 1

    async def browse(self, connection: Connection) -> None:
        async with connection.transaction():
            await connection.execute("SELECT * FROM squares")
        self.crowd.counts["reads"] += 1

    def update(self) -> Sending:
        sql = f"UPDATE counters SET n = n + 1, mark = %s WHERE id = {self.number}"
        channel = self.random.choice([Channel.SIMPLE, Channel.EXTENDED])
        return Sending(self.agent, sql, next(self.crowd.numbers), channel)

    async def held(self, connection: Connection) -> Sending:
        sending = self.update()
        reply = expect(await sending.on(connection), "approval_required")
        sending.token = reply.detail["approval_id"]
        self.crowd.counts["writes held"] += 1
        return sending

    async def write(self, connection: Connection) -> None:
        crowd, sending, luck = self.crowd, await self.held(connection), self.random.random()
        if luck < 0.1:
            await crowd.ask(f"/deny/{sending.token}", {})
            expect(await sending.on(connection), "denied")
        elif luck < 0.9:
            await crowd.ask(f"/approve/{sending.token}", {})
            expect(await sending.on(connection), "executed")
            crowd.counts["writes approved and run"] += 1

    async def say_goodbye(self, connection: Connection) -> None:
        pass

    async def vanish(self, connection: Connection) -> None:
        """Ends the connection with RST, and without the protocol's Terminate."""
        with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin:
            reset(twin)
            twin.shutdown(socket.SHUT_RDWR)
        self.crowd.counts["abrupt disconnects"] += 1

    async def vanish_reading(self, connection: Connection) -> None:
        connection.pgconn.send_query(b"SELECT * FROM squares, generate_series(1, 20)")
        await asyncio.sleep(self.random.uniform(0, 0.2))
        await self.vanish(connection)

    async def vanish_writing(self, connection: Connection) -> None:
        """In a transaction that has used a token."""
        sending = await self.held(connection)
        await self.crowd.ask(f"/approve/{sending.token}", {})
        await connection.execute("BEGIN")
        expect(await sending.on(connection), "executed")
        await self.vanish(connection)

    async def vanish_waiting(self, connection: Connection) -> None:
        sending = self.update()
        await connection.execute("SET pghold.mode = 'wait'")
        connection.pgconn.send_query(sending.sql.replace("%s", str(sending.value)).encode())
        await asyncio.sleep(self.random.uniform(0, 1))
        await self.vanish(connection)

    async def vanish_logging_in(self) -> None:
        _, writer = await asyncio.open_connection(HOST, self.crowd.endpoint.wire)
        body = f"\0\3\0\0user\0{self.agent}\0database\0{DATABASE}\0\0".encode()
        startup = struct.pack("!i", len(body) + 4) + body
        writer.write(startup[: self.random.choice([0, 6, len(startup)])])
        await asyncio.sleep(0.05)
        writer.close()
        self.crowd.counts["abrupt disconnects"] += 1


def expect(reply: Reply, status: str) -> Reply:
    if reply.status != status:
        raise Violation(SERVED, f"expected {status}, and got: {reply}")
    return reply


async def drain(reader: asyncio.StreamReader) -> None:
    try:
        await asyncio.wait_for(reader.read(1 << 20), 0.01)
    except TimeoutError:
        pass
