"""The settings of a training run, their two presets, and the YAML file that changes them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corf_fast.atomic import PathLike
from corf_fast.formats.settings import Setting, read_settings
from corf_fast.model import PRESETS, ModelConfig
from corf_fast.model.typed_settings import Settings

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Stage(Settings):
    """What the two stages share: Adam's schedule, and how often the run logs, validates and saves."""

    steps: int
    learning_rate: float
    warm_up: int
    cosine_decay: bool
    weight_decay: float
    report_every: int

    def check(self) -> None:
        self.require_positive("learning_rate", "report_every")
        numbers = (name for name, value in vars(self).items() if not isinstance(value, bool))
        self.require_positive(*numbers, or_zero=True)


@dataclass(frozen=True)
class EncoderStage(Stage):
    """Stage I. Each step draws `sets` sets of `references` spectra from every room."""

    sets: int
    references: int
    temperature: float

    def check(self) -> None:
        super().check()
        self.require_positive("references", "temperature")
        if self.sets < 2:
            raise ValueError(f"sets must be 2 or more, so that each set has a positive, not {self.sets}")


@dataclass(frozen=True)
class FieldStage(Stage):
    """Stage II.

    Attributes:
        rooms: conditioned in one step, by all processes together; rounded up to a multiple of their number.
        references: the least and the most in a set.
        queries: predicted in each room. The next three are how many spectra each auxiliary loss sees.
        margin_every: the margin loss needs a second conditioning, and is applied on every n-th step.
        anchors: thin the lattice to about this many on each step. 0 uses all.
        mirror: exchange left and right in half of the rooms drawn.
        size_jitter: the standard deviation of the logarithm of a random factor on the room's size.
    """

    rooms: int
    references: tuple[int, int]
    queries: int
    content_queries: int
    margin_queries: int
    uncertainty_queries: int
    content_weight: float
    content_warm_in: int
    margin_weight: float
    margin: float
    margin_every: int
    uncertainty_weight: float
    max_gradient_norm: float
    anchors: int
    mirror: bool
    size_jitter: float

    def check(self) -> None:
        super().check()
        counts = ("queries", "content_queries", "margin_queries", "uncertainty_queries")
        self.require_positive("rooms", "references", "margin_every", "max_gradient_norm", *counts)
        if self.references[0] > self.references[1]:
            raise ValueError(f"references must be [least, most], not {list(self.references)}")


@dataclass(frozen=True)
class TrainingConfig(Settings):
    """All that decides a run's result, beside its scenes.

    Attributes:
        reference_pool: reference sets are drawn from so many of each room's training rows. 0 uses all.
        validation_references, validation_queries: for each room, whenever the run validates.
    """

    model: ModelConfig
    encoder: EncoderStage
    field: FieldStage
    reference_pool: int
    validation_references: int = 32
    validation_queries: int = 64
    seed: int = 0

    def check(self) -> None:
        self.require_positive("validation_references", "validation_queries")
        self.require_positive("reference_pool", "seed", or_zero=True)


_PAPER = TrainingConfig(
    model=PRESETS["paper"],
    encoder=EncoderStage(
        steps=1500,
        learning_rate=3e-4,
        warm_up=0,
        cosine_decay=False,
        weight_decay=0.0,
        report_every=50,
        sets=4,
        references=32,
        temperature=0.1,
    ),
    # The paper gives this stage's losses and reference count. Its schedule and batch are ours.
    field=FieldStage(
        steps=20_000,
        learning_rate=3e-4,
        warm_up=0,
        cosine_decay=True,
        weight_decay=0.0,
        report_every=500,
        rooms=1,
        references=(32, 32),
        queries=32,
        content_queries=32,
        margin_queries=32,
        uncertainty_queries=32,
        content_weight=0.5,
        content_warm_in=400,
        margin_weight=1.0,
        margin=0.02,
        margin_every=1,
        uncertainty_weight=1.0,
        max_gradient_norm=1.0,
        anchors=0,
        mirror=False,
        size_jitter=0.0,
    ),
    reference_pool=0,
)
_COMPACT = _PAPER.updated(
    {
        "model": vars(PRESETS["compact"]),
        "encoder": {"steps": 150, "learning_rate": 3e-3, "cosine_decay": True, "references": 16},
        "field": {
            "learning_rate": 3e-3,
            "warm_up": 100,
            "weight_decay": 0.05,
            "report_every": 1000,
            "references": (1, 48),
            "content_queries": 8,
            "margin_queries": 8,
            "uncertainty_queries": 8,
            "margin_every": 4,
            "anchors": 600,
            "mirror": True,
            "size_jitter": 0.15,
        },
        "reference_pool": 512,
    }
)
TRAINING_PRESETS = {"compact": _COMPACT, "paper": _PAPER}


def read_config(source: PathLike, model: ModelConfig | None = None) -> TrainingConfig:
    """A preset by its name, or a YAML file: an optional `preset`, then the settings that differ from it.

    `model` takes the place of the preset's own, for a run that starts from a checkpoint.
    """
    path, entries = Path(source), {}
    if source in TRAINING_PRESETS:
        preset = str(source)
    elif not path.exists():
        raise FileNotFoundError(f"{source} is neither a file nor a preset ({', '.join(TRAINING_PRESETS)})")
    else:
        entries = read_settings(path).entries()
        named = entries.pop("preset", None)
        preset = "compact" if named is None else named.text()
        if named is not None and preset not in TRAINING_PRESETS:
            raise named.error(f"unknown preset {preset!r}; choose {' or '.join(TRAINING_PRESETS)}")
    config = TRAINING_PRESETS[preset].updated({} if model is None else {"model": vars(model)})
    changes = _changes(config, entries)
    try:
        return config.updated(changes)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _changes(settings: Settings, entries: dict[str, Setting]) -> dict[str, Any]:
    changes = {}
    for name, entry in entries.items():
        try:
            current = settings.value_of(name)
        except ValueError as error:
            raise entry.error(error) from None
        changes[name] = _value(entry, current)
    return changes


def _value(entry: Setting, like: Any) -> Any:
    """The entry, read as the type of the setting that it replaces."""
    if isinstance(like, Settings):
        return _changes(like, entry.entries())
    if isinstance(like, bool):
        if entry.text().lower() not in _TRUTH:
            raise entry.error(f"{entry.name} must be true or false, not {entry.text()!r}")
        return _TRUTH[entry.text().lower()]
    if isinstance(like, str | float):
        return entry.text() if isinstance(like, str) else entry.number()
    numbers = entry.numbers().tolist() if isinstance(like, tuple) else [entry.number()]
    if not all(number.is_integer() for number in numbers):
        raise entry.error(f"{entry.name} takes whole numbers only")
    return [int(number) for number in numbers] if isinstance(like, tuple) else int(numbers[0])
