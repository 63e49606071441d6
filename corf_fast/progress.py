"""The one progress bar: on standard error, and only for work that turns out to be slow."""

import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

if TYPE_CHECKING:
    from torch import Tensor

_Item = TypeVar("_Item")


def _bar(items: Iterable[Any] | None, description: str, total: int | None) -> tqdm:
    """A log file gets an update every five seconds, a terminal ten a second."""
    interval = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    return tqdm(
        items, description, total, leave=False, delay=2.0, mininterval=interval, disable=not sys.stderr
    )


def progress(items: Iterable[_Item], description: str, total: int | None = None) -> Iterator[_Item]:
    """Iterate over `items`."""
    with _bar(items, description, total) as bar:
        yield from bar


def progress_in_batches(rows: "Tensor", size: int, description: str) -> Iterator["Tensor"]:
    """Iterate over `rows.split(size)`, counting rows and not batches."""
    with _bar(None, description, len(rows)) as bar:
        for batch in rows.split(size):
            yield batch
            bar.update(len(batch))
