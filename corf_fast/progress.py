"""The one progress bar: on standard error, and only for work that turns out to be slow."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


def progress(items: Iterable[_Item], description: str, total: int | None = None) -> Iterator[_Item]:
    """Iterate over `items`. A log file gets an update every five seconds, a terminal ten a second."""
    interval = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    with tqdm(items, description, total, leave=False, delay=2.0, mininterval=interval) as bar:
        yield from bar
