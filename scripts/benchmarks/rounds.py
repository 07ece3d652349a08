"""Interleaved runs, and the tables that report them."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median


@dataclass
class Rounds:
    count: int
    seconds: int
    scale: float


def rotation(names: list[str], times: int) -> Iterator[str]:
    """Every name, so many times. The order rotates, so that drift favours none."""
    for number in range(times):
        first = number % len(names)
        yield from names[first:] + names[:first]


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
