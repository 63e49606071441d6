"""`auto` in simulated rooms that the model has not seen, with exact and with misplaced references."""

from dataclasses import replace

import torch

from corf_fast.scene import Scene
from corf_fast.training.adaptation_studies.kinds import AUTO, GAIN, by_room_table
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Experiment
from corf_fast.training.evaluation.figures import PSNR, averaged, score_table, sweep_tables
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL, corf
from corf_fast.training.evaluation.trial import Trial

_OFFSETS_M = (0.02, 0.05, 0.2)


def rooms(experiment: Experiment) -> Report:
    """The second generator's rooms, which stand at any angle, and one fold's held-out rooms."""
    run = experiment.runs(HELD_OUT_FOLDS)[0]
    families = {
        "Second generator": experiment.trials(run, experiment.corpus.unfamiliar()),
        "Held-out rooms": experiment.trials(run),
    }
    systems = [corf(experiment.model(run), method) for method in (None, "auto")]
    results = experiment.compare({t.scene.name: (t, systems) for each in families.values() for t in each})
    tables = [score_table(name, (results[t.scene.name] for t in each)) for name, each in families.items()]
    return Report([run], [*tables, by_room_table(AUTO, results)])


def misplaced(scene: Scene, metres: float) -> Scene:
    """The scene with each reference said to be `metres` from where it was, in a random direction."""
    positions = scene.positions_of(torch.arange(len(scene)))
    directions = torch.randn(len(scene.reference), 3, generator=torch.Generator().manual_seed(0)).double()
    positions[scene.reference] += metres * directions / directions.norm(dim=1, keepdim=True)
    return replace(scene, positions=positions)


def position_errors(experiment: Experiment) -> Report:
    """The second generator's rooms, with wrong positions for the references and true ones for the queries."""
    run = experiment.runs(HELD_OUT_FOLDS)[0]
    exact = experiment.trials(run, experiment.corpus.unfamiliar())
    systems = [corf(experiment.model(run), method) for method in (None, "auto")]
    means, worst = {}, {}
    for metres in _OFFSETS_M:
        trials = [Trial(misplaced(trial.scene, metres), trial.rows) for trial in exact]
        results, offset = (
            experiment.compare({t: (t, systems) for t in trials}).values(),
            f"{100 * metres:g} cm",
        )
        means[offset] = averaged(results)
        worst[offset] = min(room[AUTO][PSNR] - room[MODEL][PSNR] for room in results)
    tables = sweep_tables("the references' position error", means)
    return Report([run], [*tables, Table(f"{GAIN} (dB)", {"Worst room": worst})])
