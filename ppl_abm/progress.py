from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")


def with_progress(items: Iterable[Item], title: str, shown: bool, total: int) -> Iterable[Item]:
    """The items, counted by a bar on standard error if `shown`."""
    return track(items, title, total=total, console=Console(stderr=True)) if shown else items
