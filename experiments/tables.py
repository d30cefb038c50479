from __future__ import annotations

from collections.abc import Iterable, Sequence


def print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, so that it can be pasted into the manual."""
    print("| " + " | ".join(titles) + " |")
    print("|---" * len(titles) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def mean_and_range(values: Iterable[float], form: str) -> str:
    low, *_, high = ordered = sorted(values)
    return f"{sum(ordered) / len(ordered):{form}} ({low:{form}} to {high:{form}})"
