"""Snapshot and undo beside pg_dump and pg_restore, and how a small change's cost grows."""

import json
import os
import re
import secrets
import shutil
import subprocess
import time
import urllib.error
import urllib.request
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .rounds import Rounds, heading, ratio, rotation, row, spread
from .stack import Server, Stack, free_port, output, pghold

# At scale 1 the table takes 1 GB, without its index.
EVENT_ROWS = 3_600_000
EVENTS = """
    CREATE TABLE events AS
    SELECT n::bigint AS id, n % 9973 AS account, (n % 100000 / 100.0)::numeric(10, 2) AS amount,
           timestamptz '2025-01-01' + n * interval '1 second' AS at, md5(n::text) AS token,
           rpad('order ' || n * 7::bigint || ' of account ' || n % 9973, 170, ' was sent') AS note
    FROM generate_series(1, {rows}) n;
    CREATE ROLE app;
    ALTER TABLE events ADD PRIMARY KEY (id), OWNER TO app"""
ITEMS = """
    CREATE TABLE {name} AS SELECT n AS id, n % 97 AS kind FROM generate_series(1, {rows}) n;
    ALTER TABLE {name} ADD PRIMARY KEY (id)"""
# A round of the large table takes a minute, and a DELETE a few hundredths of a second.
MOST_LARGE_ROUNDS = 3
DELETES_A_ROUND = 3

Times = dict[str, list[float]]


@dataclass
class Gateway:
    server: Server
    api: int
    token: str

    def post(self, path: str) -> None:
        url = f"http://127.0.0.1:{self.api}{path}"
        request = urllib.request.Request(url, b"", {"Authorization": f"Bearer {self.token}"})
        try:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
        except urllib.error.HTTPError as error:
            raise SystemExit(f"POST {path} failed:\n{error.read().decode()}") from None

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.server.pid}/status")
        peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
        return 1024 * int(peak[1]) if peak else self.server.resident_bytes()


class Agent:
    """One psql session, so that no login is timed."""

    def __init__(self, gateway: Gateway) -> None:
        self.gateway = gateway
        command = ["psql", "-XAtw", "-v", "VERBOSITY=default", gateway.server.url]
        self.psql = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={**os.environ, "LC_ALL": "C"},
        )
        self.send("SELECT")

    def send(self, sql: str) -> str:
        assert self.psql.stdin and self.psql.stdout
        end = secrets.token_hex(8)
        print(f"{sql};\n\\echo {end}", file=self.psql.stdin, flush=True)
        answer = ""
        for line in self.psql.stdout:
            if line.strip() == end:
                return answer
            answer += line
        raise SystemExit(f"psql ended:\n{answer}")

    def ask(self, sql: str) -> dict[str, str]:
        answer = self.send(sql)
        detail = re.search(r'DETAIL:\s*(\{.*"approval_required".*)', answer)
        if not detail:
            raise SystemExit(f"{sql} was not held:\n{answer}")
        request: dict[str, str] = json.loads(detail[1])
        return request

    def run(self, request: dict[str, str], sql: str, tag: str) -> None:
        self.gateway.post(f"/approve/{request['approval_id']}")
        kind = "snapshot_id" if request.get("snapshot_id") else "approval_id"
        answer = self.send(f"/* pghold {kind}={request[kind]} */ {sql}")
        if answer.strip() != tag:
            raise SystemExit(f"{sql} did not answer {tag}:\n{answer}")


@contextmanager
def fresh_agent(stack: Stack) -> Iterator[Agent]:
    """Behind a new pghold, which has no rows stored and no peak of memory yet."""
    api = free_port()
    with pghold(stack.folder, stack.direct, api) as server:
        data = stack.folder / f"pghold-{server.port}"
        agent = Agent(Gateway(server, api, (data / "operator-token").read_text().strip()))
        try:
            yield agent
        finally:
            agent.psql.communicate()
    shutil.rmtree(data)


@contextmanager
def timed(times: Times, name: str) -> Iterator[None]:
    start = time.monotonic()
    yield
    times[name].append(time.monotonic() - start)


def direct(stack: Stack, *commands: str) -> str:
    flags = [flag for command in commands for flag in ("-c", command)]
    return output("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", stack.direct.url, *flags).strip()


def settle(stack: Stack, rows: int) -> None:
    """Leaves no hint bits or dirty pages for the next step to pay for."""
    if direct(stack, "VACUUM events", "CHECKPOINT", "SELECT count(*) FROM events") != str(rows):
        raise SystemExit("the table did not come back whole")


def with_pg_dump(stack: Stack, times: Times) -> None:
    archive = str(stack.folder / "events.dump")
    with timed(times, "pg_dump"):
        output("pg_dump", "-Fc", "-t", "events", "-f", archive, stack.direct.url)
    direct(stack, "DROP TABLE events")
    with timed(times, "pg_restore"):
        output("pg_restore", "--exit-on-error", "-d", stack.direct.url, archive)


def with_pghold(stack: Stack, times: Times, peaks: list[float]) -> None:
    with fresh_agent(stack) as agent:
        with timed(times, "preview"):
            request = agent.ask("DROP TABLE events")
        with timed(times, "recording"):
            agent.run(request, "DROP TABLE events", "DROP TABLE")
        with timed(times, "undo"):
            agent.gateway.post(f"/api/v1/approvals/{request['approval_id']}/undo")
        peaks.append(agent.gateway.peak_bytes() / 1e6)


def whole_table(stack: Stack, rounds: Rounds) -> None:
    rows = round(EVENT_ROWS * rounds.scale)
    direct(stack, EVENTS.format(rows=rows))
    size = int(direct(stack, "SELECT pg_relation_size('events')"))
    times: Times = defaultdict(list)
    peaks: list[float] = []
    settle(stack, rows)
    for name in rotation(["pg_dump", "pghold"], min(rounds.count, MOST_LARGE_ROUNDS)):
        if name == "pghold":
            with_pghold(stack, times, peaks)
        else:
            with_pg_dump(stack, times)
        settle(stack, rows)
    direct(stack, "DROP TABLE events", "DROP ROLE app")

    heading(f"Seconds, for a table of {size / 1e6:,.0f} MB", "pghold", "Postgres's tool", "Ratio")
    for label, ours, theirs, (over, under) in [
        ("Snapshot, with the request", "preview", "pg_dump", ("pg_dump", "preview")),
        ("Snapshot, with the approved DROP", "recording", "pg_dump", ("pg_dump", "recording")),
        ("Undo", "undo", "pg_restore", ("undo", "pg_restore")),
    ]:
        quotient = f"{over} / {under}".replace(ours, "pghold")
        cells = spread(times[ours], 2), spread(times[theirs], 2)
        row(label, *cells, f"{quotient}: {ratio(times[over], times[under])}")
    print(f"\npghold's peak memory over all three, in MB: {spread(peaks, 1)}")


def small_delete(stack: Stack, rounds: Rounds) -> None:
    count = rounds.count * DELETES_A_ROUND
    sizes = {"small": 100_000, "large": max(100_000, round(10_000_000 * rounds.scale))}
    for name, rows in sizes.items():
        direct(stack, ITEMS.format(name=name, rows=rows), f"VACUUM ANALYZE {name}", "CHECKPOINT")
    times: Times = defaultdict(list)
    with fresh_agent(stack) as agent:
        for name in rotation(list(sizes), count):
            first = 1 + len(times[name]) * (sizes[name] // count)
            sql = f"DELETE FROM {name} WHERE id BETWEEN {first} AND {first + 99}"
            with timed(times, name):
                request = agent.ask(sql)
                agent.run(request, sql, "DELETE 100")
            # Speed without a snapshot would prove nothing.
            if len(times[name]) == count:
                agent.gateway.post(f"/api/v1/approvals/{request['approval_id']}/undo")
                if int(direct(stack, f"SELECT count(*) FROM {name}")) != sizes[name] - 100 * (
                    count - 1
                ):
                    raise SystemExit("the deleted rows did not come back")
    direct(stack, "DROP TABLE small, large")
    heading("Milliseconds", *(f"{rows:,} rows" for rows in sizes.values()), "Ratio")
    cells = [spread([1000 * seconds for seconds in times[name]], 1) for name in sizes]
    row(
        "DELETE of 100 rows: request, approval and run",
        *cells,
        ratio(times["large"], times["small"]),
    )


def run(stack: Stack, rounds: Rounds) -> None:
    whole_table(stack, rounds)
    print()
    small_delete(stack, rounds)
