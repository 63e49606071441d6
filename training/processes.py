"""The processes of one run: a single one, or those that `torchrun` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from corf_fast.devices import choose_device


@dataclass(frozen=True)
class Processes:
    """This process's place among `count`, and its device."""

    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the one process that writes and prints."""
        return self.rank == 0

    def share(self, total: int) -> range:
        """This process's part of `total` jobs. The parts are equal if `total` comes from `round_up`."""
        return range(self.rank, total, self.count)

    def round_up(self, total: int) -> int:
        """The next multiple of the number of processes."""
        return -(-total // self.count) * self.count

    def sum(self, values: Tensor) -> Tensor:
        """The sum over all processes, without a gradient."""
        total = values.detach().to(self.device, copy=True)
        if self.count > 1:
            distributed.all_reduce(total)
        return total

    def synchronised(self, module: nn.Module) -> nn.Module:
        """`module`, wrapped so that a backward pass averages its gradients over the processes."""
        if self.count == 1:
            return module
        # The ablations, and losses of weight 0, leave some parameters without a gradient.
        return DistributedDataParallel(module, find_unused_parameters=True)


@contextmanager
def joined(device_name: str) -> Iterator[Processes]:
    """Join the group that `torchrun` describes in the environment, unless there is none or it is open."""
    device = choose_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    opens = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized()
    if opens:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        if distributed.is_available() and distributed.is_initialized():
            yield Processes(device, distributed.get_rank(), distributed.get_world_size())
        else:
            yield Processes(device)
    finally:
        if opens:
            distributed.destroy_process_group()
