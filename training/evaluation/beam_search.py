"""Beam management: what is lost by probing only the beams that a prediction ranks highest."""

import torch
from torch import Tensor

from corf_fast.scoring import beams
from corf_fast.scoring.comparison import RowPredictor
from corf_fast.training.evaluation.experiment import HELD_OUT_FOLDS, Case, Experiment
from corf_fast.training.evaluation.figures import Figures, averaged, by_name
from corf_fast.training.evaluation.report import Report, Table
from corf_fast.training.evaluation.systems import MODEL
from corf_fast.training.evaluation.trial import Trial

PROBES = (1, 2, 4, 8, 16)
AWARE = f"{MODEL}, probes by reliability"


def _losses(trial: Trial, predict: RowPredictor, rows: Tensor) -> Tensor:
    """The beam loss in dB [r, B] for every number of probes."""
    cells = beams.codebook_cells(trial.scene.grid)

    def loss(predicted: Tensor, measured: Tensor) -> Tensor:
        return beams.beam_loss(beams.rank_spectra(predicted, cells), measured, cells)

    return torch.cat(trial.compare(predict, loss, rows))


@torch.no_grad()
def _uncertainty(case: Case, rows: Tensor) -> Tensor:
    return case.field.uncertainty(case.trial.scene.positions_of(rows)).cpu()


def _fold(*cases: Case) -> tuple[Figures, dict[str, float], dict[int, tuple[int, ...]]]:
    """Losses by probes, how often the first beam is the best, and budgets chosen on validation rows."""
    tested, validated = [], []
    for case in cases:
        trial, model = case.trial, case.trial.predictor(case.field)
        tested.append(
            {name: _losses(trial, p, trial.rows) for name, p in {**trial.yardsticks, MODEL: model}.items()}
        )
        rows = trial.scene.validation[: len(trial.rows)]
        validated.append((_uncertainty(case, rows), _losses(trial, model, rows)))
    losses = {name: torch.cat(parts) for name, parts in by_name(tested).items()}
    table = {name: {str(k): float(loss[:, k - 1].mean()) for k in PROBES} for name, loss in losses.items()}

    known_uncertainty, known_losses = (torch.cat(parts) for parts in zip(*validated, strict=True))
    budgets = {k: beams.choose_budgets(known_uncertainty, known_losses, k) for k in PROBES}
    uncertainty = torch.cat([_uncertainty(case, case.trial.rows) for case in cases])
    table[AWARE] = {
        str(k): float(losses[MODEL].gather(1, beams.allocate_beams(uncertainty, plan)[:, None] - 1).mean())
        for k, plan in budgets.items()
    }
    return (
        table,
        {name: 100 * float((loss[:, 0] == 0).float().mean()) for name, loss in losses.items()},
        budgets,
    )


def beam_search(experiment: Experiment) -> Report:
    """Beam loss with a 64-beam codebook, for fixed and for reliability-aware numbers of probes."""
    runs = experiment.runs(HELD_OUT_FOLDS)
    losses, hits, budgets = zip(
        *experiment.each("beams", _fold, list(map(experiment.cases, runs))), strict=True
    )
    tables = [Table("Beam loss (dB) by mean number of probes", averaged(losses), 3, "lines")]
    rates = {name: dict(zip(runs, row, strict=True)) for name, row in by_name(hits).items()}
    tables.append(Table("Queries whose first beam is the best (%)", rates, 1))
    note = "The probes for each quintile of uncertainty are chosen on the rooms' validation rows."
    return Report(runs, tables, [note], {"probes_by_quintile": dict(zip(runs, budgets, strict=True))})
