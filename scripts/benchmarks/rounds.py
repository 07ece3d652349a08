"""Interleaved runs, and the tables that report them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

Target = TypeVar("Target")


@dataclass
class Rounds:
    count: int
    seconds: int

    def interleave(
        self, targets: Mapping[str, Target], measure: Callable[[Target], float]
    ) -> dict[str, list[float]]:
        """Measures every target once a round. The order rotates, so drift favours none."""
        names = list(targets)
        results: dict[str, list[float]] = {name: [] for name in names}
        for number in range(self.count):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                results[name].append(measure(targets[name]))
        return results


def spread(values: list[float], digits: int) -> str:
    """The median, with the least and the greatest."""
    middle, least, most = (f"{v:,.{digits}f}" for v in (median(values), min(values), max(values)))
    return f"{middle} ({least} to {most})"


def ratio(ours: list[float], theirs: list[float]) -> str:
    """Taken round by round, between neighbours in time."""
    return spread([a / b for a, b in zip(ours, theirs, strict=True)], 2)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")
