"""The shipped model on real measurements."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from corf_fast.adaptation import adapt
from corf_fast.field import Field
from corf_fast.formats import load_scene
from corf_fast.model import CoRF
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.scoring.baselines import direct_path, nearest_reference
from corf_fast.scoring.metrics import score_predictor
from corf_fast.training.adaptation_studies.comparison import (
    DECIMALS,
    Figures,
    compare,
    foresight,
    mean_figures,
    yardsticks,
)
from corf_fast.training.adaptation_studies.interpolators import gaussian_process, inverse_distance
from corf_fast.training.adaptation_studies.kinds import SHIPPED
from corf_fast.training.adaptation_studies.rooms import AUTO
from corf_fast.training.evaluation.accuracy import PSNR, means_of, score_table
from corf_fast.training.evaluation.experiment import Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import DIRECT, MODEL, NEAREST

_STRETCH, _WAYS = 100, 5
_MOST_INTERPOLATED = 1000  # Tuning the plain interpolators costs the cube of the references.
_DRAWS = 3
_REGIONS = 5

# A scene with the references that predictors may see, and the rows to score them on.
_Split = tuple[Scene, Tensor]


def _scene(experiment: Experiment) -> Scene:
    if experiment.settings.scene is None:
        raise ValueError("this study needs measurements: give their folder as --scene")
    scene = load_scene(experiment.settings.scene)
    if not len(scene.test):
        raise ValueError(f"{scene.name} has no test split")
    return scene


def _regions(scene: Scene) -> Iterator[_Split]:
    """Slabs across the positions' longest axis, each tested with none of its own references."""
    rows = torch.cat([scene.reference, scene.test])
    centred = scene.positions_of(rows) - scene.positions_of(rows).mean(0)
    along = centred @ torch.linalg.svd(centred, full_matrices=False)[2][0]
    for slab in rows[along.argsort()].tensor_split(_REGIONS):
        if len(queries := slab[torch.isin(slab, scene.test)]):
            yield scene.with_references(scene.reference[~torch.isin(scene.reference, slab)]), queries


def _draws(scene: Scene, count: int) -> Iterator[_Split]:
    for seed in range(_DRAWS):
        order = torch.randperm(len(scene.reference), generator=torch.Generator().manual_seed(seed))
        yield scene.with_references(scene.reference[order[:count]]), scene.test


def _compare(model: CoRF, scene: Scene, rows: Tensor) -> tuple[Figures, Field]:
    field = model.condition(scene)
    predictors, adapted = yardsticks(scene, field), adapt(field, scene)
    predictors[NEAREST] = partial(nearest_reference, scene)
    if len(scene.reference) <= _MOST_INTERPOLATED:
        predictors |= {
            "Inverse distance": inverse_distance(scene),
            "Gaussian process": gaussian_process(scene),
        }
    return compare({**predictors, AUTO: adapted}, scene, rows), adapted


def _tables(results: dict[str, Figures], across: str) -> list[Table]:
    """A table for each score, with a row for each predictor and a column for each result."""
    names = dict.fromkeys(name for figures in results.values() for name in figures)
    return [
        Table(
            f"{score} by {across}",
            {
                name: {key: figures[name][score] for key, figures in results.items() if name in figures}
                for name in names
            },
            decimals,
            "lines" if score == PSNR else None,
        )
        for score, decimals in DECIMALS.items()
    ]


def interpolation(experiment: Experiment) -> Report:
    """`auto` against interpolation: on the first M, 3 M and all references, other draws, and gaps."""
    scene, count = _scene(experiment), experiment.settings.references
    model, counts = CoRF.pretrained().to(experiment.device), (count, 3 * count, len(scene.reference))
    splits: dict[str, Iterable[_Split]] = {
        **{f"First {n}": [(scene.with_references(n), scene.test)] for n in counts},
        **{f"Random {n}": _draws(scene, n) for n in counts[:2]},
    }
    if len(scene.reference) <= _MOST_INTERPOLATED:
        splits |= {f"Slab {index + 1}": [split] for index, split in enumerate(_regions(scene))}
    results = {
        name: mean_figures(_compare(model, *split)[0] for split in each)
        for name, each in progress(splits.items(), "splits")
    }
    note = (
        f"Random: {_DRAWS} draws. Slabs: {_REGIONS} across the longest axis, each without its own references."
    )
    return Report([SHIPPED], _tables(results, "choice of references"), [note])


def stretches(experiment: Experiment) -> Report:
    """Rows that follow a walk, held out in stretches so that no row is predicted by its neighbours."""
    scene, model = _scene(experiment), CoRF.pretrained().to(experiment.device)
    every, results, expectations, reports = torch.arange(len(scene)), {}, {}, {}
    if len(scene) <= _STRETCH * (_WAYS - 1):
        raise ValueError(f"{scene.name} has {len(scene)} rows, too few for {_WAYS} stretches of {_STRETCH}")
    for way in progress(range(_WAYS), "ways"):
        held_out, name = every // _STRETCH % _WAYS == way, f"Way {way + 1}"
        split = replace(scene, reference=every[~held_out], validation=every[:0], test=every[held_out])
        results[name], adapted = _compare(model, split, split.test)
        expectations[name] = foresight(adapted, scene.positions_of(split.test), results[name][AUTO][PSNR])
        reports[name] = str(adapted.report)
    tables = [
        *_tables(results, "stretches held out"),
        Table("What auto expected of itself (dB)", expectations),
    ]
    return Report([SHIPPED], tables, details={"reports": reports})


def methods(experiment: Experiment) -> Report:
    """Every method side by side, under the paper's budgets: M references, and 2 M more to calibrate."""
    scene, count = _scene(experiment), experiment.settings.references
    first, both = scene.with_references(count), scene.with_references(3 * count)
    later, field = (
        scene.with_references(both.reference[count:]),
        CoRF.pretrained().to(experiment.device).condition(first),
    )
    budgets = {
        **dict.fromkeys(("power-offsets", "power-network", "power"), first),
        **dict.fromkeys(("calibrate-geometry", "calibrate-elements"), later),
        **dict.fromkeys(("calibrate-power", "coherent", "local", "auto"), both),
    }
    predictors: dict[str, Callable[[Tensor], Tensor]] = {DIRECT: partial(direct_path, scene), MODEL: field}
    reports = {}
    for method, given in progress(budgets.items(), "methods"):
        budget = count if given is first else f"{count} + {2 * count}"
        predictors[f"{method}, {budget}"] = adapted = adapt(field, given, method)
        reports[method] = str(adapted.report)
    scores = {name: score_predictor(predict, scene, scene.test) for name, predict in predictors.items()}
    table = score_table(f"Each method on {scene.name}", means_of(scores))
    return Report([SHIPPED], [table], ["Gains are over the direct path alone."], {"reports": reports})
