"""Memory for large outputs, used again once their tensors are gone.

The C library hands a large freed block back to the system, which clears each page when it is next touched.
That takes as long as rendering into it.
"""

import contextlib
import math
import mmap
import sys
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

LEAST_BYTES = 1 << 19
MOST_SPARE_BYTES = 1 << 28
_MOST_SPARE_BLOCKS = 4
_LENT_BYTES = 1 << 24  # The system may take a spare block of this size back whenever it is short of memory.
_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}

# Oldest first. A finaliser may interrupt any line of this file, so a lock could deadlock: each change is one
# atomic list operation instead.
_spare: list[mmap.mmap] = []


class _Lease(np.ndarray):
    """An array over a block, which only a tensor's storage holds."""

    block: mmap.mmap

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting():  # By then this module's names may be gone.
            _keep(self.block)


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_empty(shape)` for a real tensor on the CPU. A large one's storage cannot be resized."""
    size = math.prod(shape) * like.itemsize
    block = None if size < LEAST_BYTES else _take(size)
    if block is None:
        return like.new_empty(shape)
    lease = _Lease(shape, _DTYPES[like.dtype], block)
    lease.block = block
    return torch.from_numpy(lease)


def _take(size: int) -> mmap.mmap | None:
    for block in _spare[::-1]:
        if size <= len(block) <= 1.25 * size:
            try:
                _spare.remove(block)
            except ValueError:  # Another thread was first.
                continue
            return block
    try:
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except (OSError, OverflowError):  # Then torch may still succeed, or else raises its usual error.
        _spare.clear()
        return None
    _advise(block, "MADV_HUGEPAGE")
    return block


def _keep(block: mmap.mmap) -> None:
    if len(block) > MOST_SPARE_BYTES:
        return
    if len(block) >= _LENT_BYTES:
        _advise(block, "MADV_FREE")
    _spare.append(block)
    while len(_spare) > _MOST_SPARE_BLOCKS or sum(map(len, _spare[:])) > MOST_SPARE_BYTES:
        del _spare[:1]


def _advise(block: mmap.mmap, advice: str) -> None:
    with contextlib.suppress(AttributeError, OSError):  # Not every system has it.
        block.madvise(getattr(mmap, advice))
