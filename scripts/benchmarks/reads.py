"""Throughput of `pgbench -S`.

A shared machine's speed can drift by a fifth from one second to the next. So
each target has a pgbench of its own for the whole measure, and they take short
turns, stopped and continued by signal. Statements are counted from pgbench's log.
"""

import signal
import subprocess
import time
from bisect import bisect
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from .rounds import Rounds, heading, ratio, rotation, row, spread
from .stack import Server, Stack

TURN_SECONDS = 0.25
# For logging in, and for each backend to fill its caches.
WARM_SECONDS = 2
# Variations on the statement of `pgbench -S`. A new alias makes a new shape each time.
MISSES = {
    "simple, every statement a cache miss": "abalance",
    "the same, with a function call": "abs(abalance)",
}
MISS_SCRIPT = r"""
\set aid random(1, 100000)
\set alias random(1, 1000000000000)
SELECT {column} AS c:alias FROM pgbench_accounts WHERE aid = :aid;
"""


class Pgbench:
    def __init__(self, server: Server, options: list[str], log: Path) -> None:
        logging = ["--log", f"--log-prefix={log}"]
        command = ["pgbench", "--no-vacuum", "--time=3600", *logging, *options, server.url]
        self.log = log
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        self.turns: list[tuple[float, float]] = []

    def take_turn(self) -> None:
        start = time.time()
        self.process.send_signal(signal.SIGCONT)
        time.sleep(TURN_SECONDS)
        self.process.send_signal(signal.SIGSTOP)
        self.turns.append((start, time.time()))

    def finish(self) -> list[float]:
        """Statements a second in each turn."""
        # The alarm is how pgbench learns that its time is up.
        self.process.send_signal(signal.SIGCONT)
        self.process.send_signal(signal.SIGALRM)
        if self.process.wait() != 0:
            raise SystemExit("pgbench failed")
        logs = self.log.parent.glob(f"{self.log.name}.*")
        lines = (line.split() for log in logs for line in log.read_text().splitlines())
        ends = sorted(int(fields[4]) + int(fields[5]) / 1e6 for fields in lines)
        return [(bisect(ends, b) - bisect(ends, a)) / (b - a) for a, b in self.turns]


def measure(
    targets: Mapping[str, Server], options: list[str], rounds: Rounds
) -> dict[str, list[float]]:
    """Each target's throughput in each round."""
    turns = int(rounds.seconds / TURN_SECONDS)
    with TemporaryDirectory() as logs:
        runs = {
            name: Pgbench(server, options, Path(logs, name)) for name, server in targets.items()
        }
        try:
            time.sleep(WARM_SECONDS)
            for run in runs.values():
                run.process.send_signal(signal.SIGSTOP)
            for name in rotation(list(runs), rounds.count * turns):
                runs[name].take_turn()
            rates = {name: run.finish() for name, run in runs.items()}
        finally:
            for run in runs.values():
                run.process.kill()
    starts = range(0, rounds.count * turns, turns)
    return {name: [fmean(rate[at : at + turns]) for at in starts] for name, rate in rates.items()}


def run(stack: Stack, rounds: Rounds) -> None:
    workloads = {"simple": ["--select-only"], "prepared": ["--select-only", "--protocol=prepared"]}
    for number, (name, column) in enumerate(MISSES.items()):
        script = stack.folder / f"misses-{number}.sql"
        script.write_text(MISS_SCRIPT.format(column=column))
        workloads[name] = [f"--file={script}"]
    heading("Statements a second", "Clients", *stack.targets, "pghold / PgBouncer")
    for name, workload in workloads.items():
        for clients in (1, 16):
            load = [f"--client={clients}", f"--jobs={min(clients, 2)}"]
            results = measure(stack.targets, workload + load, rounds)
            cells = [spread(values, 0) for values in results.values()]
            row(name, str(clients), *cells, ratio(results["pghold"], results["PgBouncer"]))
