"""The shipped model on real measurements. Every figure is over the scene's own test rows."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from corf_fast.adaptation import adapt
from corf_fast.formats import load_scene
from corf_fast.model import CoRF
from corf_fast.progress import progress
from corf_fast.scene import Scene
from corf_fast.scoring.baselines import direct_path, nearest_reference
from corf_fast.scoring.metrics import Scores, score_predictor
from corf_fast.training.adaptation_studies.interpolators import gaussian_process, inverse_distance
from corf_fast.training.adaptation_studies.rooms import AUTO
from corf_fast.training.evaluation.accuracy import DECIMALS, PSNR, SSIM, means_of, score_table
from corf_fast.training.evaluation.experiment import Experiment
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.trial import DIRECT, MODEL, NEAREST, by_name

_RUN = "the shipped one"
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


def _compare(model: CoRF, splits: Iterable[_Split]) -> dict[str, Scores]:
    results = []
    for scene, rows in splits:
        field = model.condition(scene)
        predictors: dict[str, Callable[[Tensor], Tensor]] = {
            DIRECT: partial(direct_path, scene),
            MODEL: field,
            NEAREST: partial(nearest_reference, scene),
            "Inverse distance": inverse_distance(scene),
            "Gaussian process": gaussian_process(scene),
            AUTO: adapt(field, scene),
        }
        results.append({name: score_predictor(predict, scene, rows) for name, predict in predictors.items()})
    return {name: Scores.concatenate(parts) for name, parts in by_name(results).items()}


def interpolation(experiment: Experiment) -> Report:
    """`auto` against interpolation: on the first M, 3 M and all references, other draws, and gaps."""
    scene, model, count = (
        _scene(experiment),
        CoRF.pretrained().to(experiment.device),
        experiment.settings.references,
    )
    counts = (count, 3 * count, len(scene.reference))
    splits: dict[str, Iterable[_Split]] = {
        **{f"First {n}": [(scene.with_references(n), scene.test)] for n in counts},
        **{f"Random {n}": _draws(scene, n) for n in counts[:2]},
        "Held-out regions": _regions(scene),
    }
    means = {name: means_of(_compare(model, each)) for name, each in progress(splits.items(), "splits")}
    tables = [
        Table(
            f"{score} by choice of references",
            {row: {name: means[name][row][score] for name in means} for row in means["Held-out regions"]},
            DECIMALS[score],
            "lines",
        )
        for score in (PSNR, SSIM)
    ]
    note = f"Random: {_DRAWS} draws. Held-out regions: {_REGIONS} slabs, each without its own references."
    return Report([_RUN], tables, [note])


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
    return Report([_RUN], [table], ["Gains are over the direct path alone."], {"reports": reports})
