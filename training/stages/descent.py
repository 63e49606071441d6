"""One stage's optimiser, whose whole state is a flat mapping of tensors."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.profiler import record_function

from corf_fast.training.config import FieldStage, Stage
from corf_fast.training.stages.contrastive import ContrastiveObjective
from corf_fast.training.stages.propagation import PropagationObjective

Objective = ContrastiveObjective | PropagationObjective


def learning_rate(stage: Stage, step: int) -> float:
    """A linear warm-up, times an optional cosine decay to zero. Steps count from 0."""
    decay = (1 + math.cos(math.pi * step / max(1, stage.steps))) / 2 if stage.cosine_decay else 1.0
    return stage.learning_rate * decay * min(1.0, (step + 1) / max(1, stage.warm_up))


class Descent:
    """Adam, with decoupled weight decay on the matrices, on an objective that is on its device."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self._synchronised = objective, objective.processes.synchronised(objective)
        self._clipped = objective.parameter_groups()
        parameters = [parameter for group in self._clipped for parameter in group]
        groups = [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": objective.stage.weight_decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        self._adam = torch.optim.AdamW(groups, fused=True)

    def step(self, step: int) -> dict[str, Tensor]:
        """Take step number `step`, and return its losses on this process."""
        stage = self.objective.stage
        loss, terms = self._synchronised(step)
        loss.backward()
        with record_function("optimiser"):
            if isinstance(stage, FieldStage):
                for parameters in self._clipped:
                    nn.utils.clip_grad_norm_(parameters, stage.max_gradient_norm, foreach=True)
            for group in self._adam.param_groups:
                group["lr"] = learning_rate(stage, step)
            self._adam.step()
            self._adam.zero_grad()
        return {name: term.detach() for name, term in terms.items()}

    def run(self, steps: range) -> dict[str, float]:
        """Take these steps, and return each loss's mean over them and over the processes."""
        names, processes = self.objective.terms, self.objective.processes
        taken = [self.step(step) for step in steps]
        values = {name: [losses[name] for losses in taken if name in losses] for name in names}
        means = {name: torch.stack(series).mean() for name, series in values.items() if series}
        return {name: float(processes.sum(mean)) / processes.count for name, mean in means.items()}

    def state(self) -> dict[str, Tensor]:
        """The objective's weights and Adam's moments."""
        moments = self._adam.state_dict()["state"]
        flat = {f"adam.{i}.{name}": value for i, parts in moments.items() for name, value in parts.items()}
        return flat | {f"weights.{name}": value for name, value in self.objective.state_dict().items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.objective.load_state_dict(part_of(state, "weights"))
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in part_of(state, "adam").items():
            index, name = key.split(".")
            moments.setdefault(int(index), {})[name] = value
        self._adam.load_state_dict({**self._adam.state_dict(), "state": moments})


def part_of(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors named "`prefix`.name", by name."""
    start = f"{prefix}."
    return {name.removeprefix(start): value for name, value in tensors.items() if name.startswith(start)}
