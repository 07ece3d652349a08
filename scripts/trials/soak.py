"""Runs a mixed load for a while, and checks that memory is flat and that nothing is left open.

The first 40% of the run is warm-up. Of the rest, the last third's median resident size may be
at most 5% above the first third's. A run under five minutes is not judged.
"""

import argparse
import asyncio
import re
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.rounds import heading, row
from benchmarks.stack import MAX_CONNECTIONS, workplace

from .clients import DATABASE, Endpoint, http_client
from .crowd import AGENTS, PAGES, SETUP, Client, Crowd
from .servers import Connection, Node, Postgres, connect, program, settings
from .verdict import Violation, conduct, eventually, together

# Of the run. The rest is cut in three, and the last part is compared with the first.
WARM_UP = 0.4
MOST_GROWTH = 0.05
# In fewer minutes the bounded caches are still filling.
JUDGED_FROM = 5
# Threads that the chores of every second may be using.
POOL = 4
SAMPLES = 120
CALLERS, SUBSCRIBERS = 4, 10
# Requests expire and snapshots go within the warm-up, as they do in the end on any server.
POLICY: dict[str, object] = {
    "max_blocked_attempts_per_window": 1_000_000,
    "dangerous_retry_window_seconds": 30,
    "max_pending_per_agent": 1000,
    "approval_timeout_seconds": 30,
}


@dataclass
class Sample:
    megabytes: float
    descriptors: int
    threads: int
    upstream: int

    def cells(self) -> list[str]:
        return [f"{self.megabytes:.1f}", *(f"{count:.0f}" for count in astuple(self)[1:])]


def descriptors(node: Node) -> Counter[str]:
    """What the process has open, by kind or by path."""
    found: Counter[str] = Counter()
    for path in Path(f"/proc/{node.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            found[re.sub(r":\[\d+\]", "", str(path.readlink()))] += 1
    return found


async def sample(node: Node, server: Connection) -> Sample:
    status = Path(f"/proc/{node.pid}/status").read_text()
    kibibytes, threads = (
        int(status.split(f"{key}:")[1].split()[0]) for key in ("VmRSS", "Threads")
    )
    sql = "SELECT count(*) FROM pg_stat_activity WHERE usename = %s"
    [(upstream,)] = await (await server.execute(sql, [DATABASE])).fetchall()
    return Sample(kibibytes * 1024 / 1e6, descriptors(node).total(), threads, upstream)


def middle(samples: list[Sample]) -> Sample:
    return Sample(*(median(column) for column in zip(*map(astuple, samples), strict=True)))


async def under_load(
    node: Node, server: Connection, crowd: Crowd, clients: int, minutes: float
) -> list[Sample]:
    samples: list[Sample] = []
    async with together() as group:
        for number in range(clients):
            group.create_task(Client(crowd, number, Random(number)).run())
        for number in range(CALLERS):
            group.create_task(crowd.caller(Random(number)))
        for number in range(SUBSCRIBERS):
            group.create_task(crowd.subscriber(Random(number)))
        began = time.monotonic()
        for number in range(1, SAMPLES + 1):
            await asyncio.sleep(began + 60 * minutes * number / SAMPLES - time.monotonic())
            node.check_alive()
            samples.append(await sample(node, server))
            if number % (SAMPLES // 10) == 0:
                tenth = middle(samples[-(SAMPLES // 10) :])
                row(f"to {minutes * number / SAMPLES:.1f} min", *tenth.cells())
        crowd.leaving = True
    return samples


async def run(binary: str, minutes: float, clients: int) -> None:
    with workplace("pghold-soak-") as folder:
        async with Postgres(folder, DATABASE).created() as postgres:
            async with await connect(postgres.owner_url()) as owner:
                await owner.execute(SETUP.format(clients=clients))
            flags = ["--upstream", postgres.owner_url(), "--data-dir", str(folder / "data")]
            flags += ["--snapshot-retention", "30s", *settings(folder, AGENTS, POLICY)]
            async with (
                Node(folder, "pghold", [binary], *flags).running() as node,
                await connect(postgres.superuser_url) as server,
            ):
                counts = await measure(node, server, clients, minutes)
            async with await connect(postgres.owner_url()) as owner:
                [(total,)] = await (await owner.execute("SELECT sum(n) FROM counters")).fetchall()
    if total != (told := counts["writes approved and run"]):
        raise Violation("the writes that ran are those acknowledged", f"{total} ran, of {told}")
    print("No connection or descriptor is left.")


async def measure(node: Node, server: Connection, clients: int, minutes: float) -> Counter[str]:
    heading("Median", "Resident MB", "Descriptors", "Threads", "Upstream connections")
    endpoint = Endpoint(node.port, node.api)
    # Each of the store's connections opens its files at its first use, by a page or by a chore.
    async with http_client() as http:
        for page in PAGES:
            await Crowd(endpoint, http).ask(page)
    await asyncio.sleep(2)
    idle, open_when_idle = await sample(node, server), descriptors(node)
    row("before", *idle.cells())
    async with http_client() as http:
        crowd = Crowd(endpoint, http)
        samples = await under_load(node, server, crowd, clients, minutes)

    async def leftovers() -> str | None:
        now, extra = await sample(node, server), descriptors(node) - open_when_idle
        if extra or now.upstream > idle.upstream or now.threads > idle.threads + POOL:
            return f"{now}, from {idle}; also open: {dict(extra)}"
        row("after", *now.cells())
        return None

    await eventually("nothing is left once the clients have gone", leftovers)
    print()
    heading("Count", "")
    for what, count in sorted(crowd.counts.items()):
        row(what, f"{count:,}")

    steady = samples[round(WARM_UP * SAMPLES) :]
    third = len(steady) // 3
    first, last = middle(steady[:third]).megabytes, middle(steady[-third:]).megabytes
    growth = (
        f"{first:.1f} MB became {last:.1f} MB ({last / first - 1:+.1%}; at most {MOST_GROWTH:+.0%})"
    )
    if minutes < JUDGED_FROM:
        print(f"\nMemory is not judged in less than {JUDGED_FROM} minutes: {growth}.")
    elif last > first * (1 + MOST_GROWTH):
        raise Violation("memory is flat after the warm-up", growth)
    else:
        print(f"\nMemory is flat after the warm-up: {growth}.")
    return crowd.counts


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    add = parser.add_argument
    add("--binary", type=program, required=True, help="default: a release build, made first")
    add("--minutes", type=float, default=10, help="of load (default: 10)")
    add("--clients", type=int, default=200, help="connected at once (default: 200)")
    arguments = parser.parse_args()
    if not 0.1 <= arguments.minutes <= 10_000:
        parser.error("--minutes must be from 0.1 to 10000")
    if not 1 <= arguments.clients <= MAX_CONNECTIONS - 100:
        parser.error(f"--clients must be from 1 to {MAX_CONNECTIONS - 100}")
    if sys.platform != "linux":
        parser.error("the soak reads /proc, so it needs Linux")
    conduct(run(arguments.binary, arguments.minutes, arguments.clients))


main()
