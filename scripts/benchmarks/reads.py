"""Throughput of `pgbench -S`."""

import re
from functools import partial

from .rounds import Rounds, heading, ratio, row, spread
from .stack import Server, Stack, output

# The statement of `pgbench -S`, with a new column alias and so a new shape each time.
NEVER_THE_SAME = r"""
\set aid random(1, 1000000)
\set alias random(1, 1000000000000)
SELECT abalance AS c:alias FROM pgbench_accounts WHERE aid = :aid;
"""


def throughput(options: list[str], server: Server) -> float:
    report = output("pgbench", "--no-vacuum", *options, server.url)
    found = re.search(r"^tps = ([\d.]+)", report, re.MULTILINE)
    if found is None:
        raise SystemExit(f"pgbench reported no throughput:\n{report}")
    return float(found[1])


def run(stack: Stack, rounds: Rounds) -> None:
    misses = stack.folder / "misses.sql"
    misses.write_text(NEVER_THE_SAME)
    workloads = {
        "simple": ["--select-only"],
        "prepared": ["--select-only", "--protocol=prepared"],
        "simple, every statement a cache miss": [f"--file={misses}"],
    }
    for server in stack.targets.values():
        throughput(["--select-only", "--client=16", "--time=2"], server)
    heading("Statements a second", "Clients", *stack.targets, "pghold / PgBouncer")
    for name, workload in workloads.items():
        for clients in (1, 16):
            load = [f"--client={clients}", f"--jobs={min(clients, 2)}", f"--time={rounds.seconds}"]
            results = rounds.interleave(stack.targets, partial(throughput, workload + load))
            cells = [spread(values, 0) for values in results.values()]
            row(name, str(clients), *cells, ratio(results["pghold"], results["PgBouncer"]))
