"""The time that psql takes to COPY out 1 GB."""

import time

from .rounds import Rounds, heading, ratio, rotation, row, spread
from .stack import Server, Stack, output

# 100,000 rows of 96 bytes as text, 105 times over.
GIGABYTE = " UNION ALL ".join(["TABLE pgbench_accounts"] * 105)


def seconds(server: Server) -> float:
    start = time.monotonic()
    output("psql", "-Xq", server.url, "-o", "/dev/null", "-c", f"COPY ({GIGABYTE}) TO STDOUT")
    return time.monotonic() - start


def run(stack: Stack, rounds: Rounds) -> None:
    results: dict[str, list[float]] = {name: [] for name in stack.targets}
    for name in rotation(list(results), rounds.count):
        results[name].append(seconds(stack.targets[name]))
    heading("Seconds", *stack.targets, "pghold / PgBouncer")
    cells = [spread(values, 2) for values in results.values()]
    row("COPY out of 1 GB", *cells, ratio(results["pghold"], results["PgBouncer"]))
