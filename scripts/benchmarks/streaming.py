"""The time that psql takes to COPY out 1 GB."""

import time

from .rounds import Rounds, heading, ratio, row, spread
from .stack import Server, Stack, output

# A million rows of 96 bytes as text, eleven times over.
GIGABYTE = " UNION ALL ".join(["TABLE pgbench_accounts"] * 11)


def seconds(server: Server) -> float:
    start = time.monotonic()
    output("psql", "-Xq", server.url, "-o", "/dev/null", "-c", f"COPY ({GIGABYTE}) TO STDOUT")
    return time.monotonic() - start


def run(stack: Stack, rounds: Rounds) -> None:
    results = rounds.interleave(stack.targets, seconds)
    heading("Seconds", *stack.targets, "pghold / PgBouncer")
    cells = [spread(values, 2) for values in results.values()]
    row("COPY out of 1 GB", *cells, ratio(results["pghold"], results["PgBouncer"]))
