from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence


def markdown(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield "| " + " | ".join(titles) + " |"
    yield "|---" * len(titles) + "|"
    for row in rows:
        yield "| " + " | ".join(map(str, row)) + " |"


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, so that it can be pasted into the manual."""
    for line in markdown(titles, rows):
        print(line, flush=True)
    print()


def mean_and_range(values: Iterable[float], form: str) -> str:
    low, *_, high = ordered = sorted(values)
    return f"{sum(ordered) / len(ordered):{form}} ({low:{form}} to {high:{form}})"
