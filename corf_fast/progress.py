"""Progress on standard error, only for work that turns out to be slow: a bar, or plain lines for a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from tqdm import tqdm

if TYPE_CHECKING:
    from torch import Tensor

_Item = TypeVar("_Item")
_DELAY_S = 2.0
_LOG_INTERVAL_S = 10.0


@contextmanager
def _counter(description: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """A function to call with each further amount of work that is done."""
    if sys.stderr is not None and sys.stderr.isatty():
        with tqdm(None, description, total, leave=False, delay=_DELAY_S) as bar:
            yield bar.update
        return
    done, due = 0, time.monotonic() + _DELAY_S

    def log(amount: int) -> None:
        nonlocal done, due
        done += amount
        if sys.stderr is not None and time.monotonic() >= due:
            print(f"{description}: {done:,}{f' of {total:,}' if total else ''}", file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_INTERVAL_S

    yield log


def progress(items: Iterable[_Item], description: str, total: int | None = None) -> Iterator[_Item]:
    """Iterate over `items`."""
    with _counter(description, len(items) if total is None and isinstance(items, Sized) else total) as count:
        for item in items:
            yield item
            count(1)


def progress_in_batches(rows: "Tensor", size: int, description: str) -> Iterator["Tensor"]:
    """Iterate over `rows.split(size)`, counting rows and not batches."""
    with _counter(description, len(rows)) as count:
        for batch in rows.split(size):
            yield batch
            count(len(batch))
