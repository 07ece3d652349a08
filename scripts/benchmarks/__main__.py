"""Runs the chosen benchmarks and prints their tables as Markdown."""

import argparse
import os
import platform
import signal
import sys
from collections.abc import Callable

from . import memory, reads, recovery, streaming
from .rounds import Rounds
from .stack import Stack, output, started

BENCHMARKS: dict[str, Callable[[Stack, Rounds], None]] = {
    "reads": reads.run,
    "copy": streaming.run,
    "memory": memory.run,
    "recovery": recovery.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--rounds", type=int, default=9, help="for each target (default: 9)")
    parser.add_argument("--seconds", type=int, default=1, help="of pgbench a round (default: 1)")
    parser.add_argument("--scale", type=float, default=1, help="of recovery's tables (default: 1)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    if min(arguments.rounds, arguments.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    if not 0.001 <= arguments.scale <= 100:
        parser.error("--scale must be from 0.001 to 100")
    # So that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))

    versions = [
        output(program, "--version").splitlines()[0] for program in ("postgres", "pgbouncer")
    ]
    print(
        f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}; {'; '.join(versions)}"
    )
    with started() as stack:
        for name in arguments.names or BENCHMARKS:
            print()
            BENCHMARKS[name](stack, Rounds(arguments.rounds, arguments.seconds, arguments.scale))


main()
