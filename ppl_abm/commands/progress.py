from collections.abc import Generator, Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], title: str, shown: bool, total: int
) -> Generator[Item, None, None]:
    """The items, counted by a bar on standard error if `shown`. Closing it ends the bar."""
    yield from track(items, title, total=total, console=Console(stderr=True)) if shown else items
