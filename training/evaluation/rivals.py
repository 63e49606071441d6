"""The four baselines as systems: from scratch, with the Bartlett head, and with what other rooms teach."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock

from corf_fast.scene import Scene
from corf_fast.training import baselines
from corf_fast.training.evaluation.cells import digest
from corf_fast.training.evaluation.systems import Fit, System
from corf_fast.training.evaluation.trial import scene_digest

_GENERALISES = "graf"
# The name in `--baseline` -> the system and its variant.
VARIANTS = {
    f"{system}-{variant}".rstrip("-"): (system, variant)
    for system in baselines.SYSTEMS
    for variant in ("", "bartlett", "transfer")
    if (system, variant) != (_GENERALISES, "bartlett")
}


@dataclass(frozen=True)
class Rivals:
    """Baselines with `budget` times their preset's steps. What they learn elsewhere stays in `folder`."""

    folder: Path
    preset: str
    budget: float
    device: str

    def system(self, name: str, sources: Sequence[Scene], references: int) -> System:
        """One of `VARIANTS`, for rooms of so many references.

        In transfer GRaF trains on all `sources`, and the others on the first.
        """
        system, variant = VARIANTS[name]
        title = baselines.TITLES[system]
        identity = digest(baselines.preset_settings(system, self.preset), float(self.budget))
        fit = partial(baselines.fit, system, preset=self.preset, budget=self.budget, device=self.device)
        if variant != "transfer":
            title += ", bartlett head" * bool(variant)
            return System(title, lambda: partial(fit, head=variant or "own"), identity)
        first, others = sources[0], []
        if system == _GENERALISES:
            # In one order for every room of a fold, which then share one training. It learns to read as
            # many references as its first scene has.
            others = sorted(sources, key=lambda scene: scene.name)
            first = others[0].with_references(others[0].reference[:references])
        identity = digest(identity, *map(scene_digest, [first, *others]))

        def prepare() -> Fit:
            path = self.folder / f"{system}.{identity}.safetensors"
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_name(f".{path.stem}.lock")):
                if not path.exists():
                    fit(first, sources=others).save(path)
            return partial(fit, start=baselines.load(path))

        return System(f"{title}, {'across rooms' if others else variant}", prepare, identity)
