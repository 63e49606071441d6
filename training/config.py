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
        queries: predicted in each room. The next two are how many spectra each reference-use loss sees.
        margin_every: the margin loss needs a second conditioning, and is applied on every n-th step.
        psnr_weight: of a loss that the paper does not have, the logarithm of the mean squared error.
        ranking_weight: of another, which makes a spectrum's mean variance follow its NMSE.
        grid_cells: thin the rows and columns evenly to at most this many cells. 0 uses all.
        anchors: thin the lattice to about this many on each step. 0 uses all.
        mirror: exchange left and right in half of the rooms drawn.
        partial_share: of the draws that keep to a random part of the room, as a survey may.
        turn_jitter_deg: the standard deviation of a random turn of the canonical frame about each axis.
        size_jitter: the standard deviation of the logarithm of a random factor on the room's size.
        zoom_jitter: the same for a factor on the room and all positions together, which changes no direction.
    """

    rooms: int
    references: tuple[int, int]
    queries: int
    content_queries: int
    margin_queries: int
    content_weight: float
    content_warm_in: int
    margin_weight: float
    margin: float
    margin_every: int
    uncertainty_weight: float
    psnr_weight: float
    ranking_weight: float
    max_gradient_norm: float
    grid_cells: int
    anchors: int
    mirror: bool
    partial_share: float
    turn_jitter_deg: float
    size_jitter: float
    zoom_jitter: float = 0.0

    def check(self) -> None:
        super().check()
        counts = ("queries", "content_queries", "margin_queries")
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
    validation_queries: int = 48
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
        warm_up=100,
        cosine_decay=True,
        weight_decay=0.0,
        report_every=500,
        rooms=1,
        references=(32, 32),
        queries=32,
        content_queries=32,
        margin_queries=32,
        content_weight=0.5,
        content_warm_in=400,
        margin_weight=1.0,
        margin=0.02,
        margin_every=1,
        uncertainty_weight=1.0,
        psnr_weight=0.0,
        ranking_weight=0.0,
        max_gradient_norm=1.0,
        grid_cells=0,
        anchors=0,
        mirror=False,
        partial_share=0.0,
        turn_jitter_deg=0.0,
        size_jitter=0.0,
    ),
    reference_pool=0,
)
_COMPACT = _PAPER.updated(
    {
        "model": vars(PRESETS["compact"]),
        "encoder": {"steps": 100, "learning_rate": 3e-3, "cosine_decay": True, "sets": 2, "references": 16},
        "field": {
            "learning_rate": 3e-3,
            "weight_decay": 0.05,
            "report_every": 1000,
            "references": (1, 40),
            "queries": 96,
            "content_weight": 0.1,
            "margin_weight": 0.25,
            "psnr_weight": 0.6,
            "ranking_weight": 3.0,
            "steps": 12_000,
            "grid_cells": 3600,
            "margin_every": 8,
            "anchors": 600,
            "mirror": True,
            "partial_share": 0.3,
            "turn_jitter_deg": 4.0,
            "size_jitter": 0.1,
            "zoom_jitter": 0.3,
        },
        "reference_pool": 256,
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
