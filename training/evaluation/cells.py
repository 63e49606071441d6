"""A study's smallest units of work, each kept in a file, so that runs resume and processes share them."""

import hashlib
import json
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from corf_fast import atomic
from corf_fast.formats.errors import check_version, damaged
from corf_fast.progress import progress
from corf_fast.training.evaluation import origin

VERSION = 1
_Key = TypeVar("_Key", bound=Hashable)


def digest(*parts: object) -> str:
    """A short name for tensors' bytes and other values' text, the same on every machine."""
    total = hashlib.sha256()
    for part in parts:
        total.update(
            part.detach().cpu().numpy().tobytes() if isinstance(part, Tensor) else repr(part).encode()
        )
    return total.hexdigest()[:12]


@dataclass(frozen=True)
class Cell:
    """`compute` gives anything that JSON can hold. `identity` is a digest of all that decides it."""

    room: str
    name: str
    identity: str
    compute: Callable[[], Any]


class Cells:
    """A folder of finished cells. `commits` and `processors` gather the origins of those that were used."""

    def __init__(self, folder: Path, device: torch.device) -> None:
        self.folder, self.device = folder, device
        self.commits: set[str] = set()
        self.processors: set[str] = set()

    def gather(self, cells: Mapping[_Key, Cell]) -> dict[_Key, Any]:
        """Each cell's value, computed here unless it is finished or another process is at it.

        A process that dies frees its lock, and whoever waits for that cell computes it.
        """
        for cell in progress(cells.values(), "cells"):
            with suppress(Timeout):
                self._finish(cell, wait=False)
        for cell in cells.values():
            self._finish(cell, wait=True)
        return {key: self._read(self._path(cell)) for key, cell in cells.items()}

    def _path(self, cell: Cell) -> Path:
        room, name = (re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-") for text in (cell.room, cell.name))
        return self.folder / room / f"{name}.{cell.identity}.json"

    def _finish(self, cell: Cell, *, wait: bool) -> None:
        path = self._path(cell)
        if path.exists():
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.stem}.lock"), blocking=wait):
            if not path.exists():
                made_by = {"commit": origin.commit(), "processor": origin.processor(self.device)}
                record = {"format_version": VERSION, **made_by, "value": cell.compute()}
                atomic.write_bytes(path, json.dumps(record, indent=1).encode())

    def _read(self, path: Path) -> Any:
        with damaged(path):
            record = json.loads(path.read_bytes())
            check_version(path, "cell", record["format_version"], VERSION)
            self.commits.add(record["commit"])
            self.processors.add(record["processor"])
            return record["value"]
