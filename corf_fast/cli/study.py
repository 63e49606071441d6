"""`corf-fast study`."""

from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import click

from corf_fast import atomic
from corf_fast.cli.options import PATH, device_option, overwrite_option

# Each study's module in `corf_fast.training`, and its function there.
_STUDIES = {
    "per-scene": ("evaluation.accuracy", "per_scene"),
    "variants": ("evaluation.accuracy", "variants"),
    "categories": ("evaluation.accuracy", "categories"),
    "unfamiliar": ("evaluation.accuracy", "unfamiliar"),
    "ablations": ("evaluation.accuracy", "ablations"),
    "lattice": ("evaluation.accuracy", "lattice"),
    "materials": ("evaluation.accuracy", "materials"),
    "reliability": ("evaluation.reliability", "reliability"),
    "swap": ("evaluation.references", "swap"),
    "budget": ("evaluation.references", "budget"),
    "beams": ("evaluation.beam_search", "beam_search"),
    "localisation": ("evaluation.localisation", "localisation"),
    "adapt-hard": ("adaptation_studies.kinds", "hard"),
    "adapt-development": ("adaptation_studies.kinds", "development"),
    "adapt-light": ("adaptation_studies.kinds", "light"),
    "adapt-unfamiliar": ("adaptation_studies.kinds", "unfamiliar"),
    "adapt-stretches": ("adaptation_studies.measured", "stretches"),
    "adapt-rooms": ("adaptation_studies.rooms", "rooms"),
    "adapt-positions": ("adaptation_studies.rooms", "position_errors"),
    "adapt-arrays": ("adaptation_studies.arrays", "arrays"),
    "adapt-measured": ("adaptation_studies.measured", "interpolation"),
    "adapt-methods": ("adaptation_studies.measured", "methods"),
}


@click.command("study")
@click.argument("studies", metavar="STUDY...", type=click.Choice(list(_STUDIES)), nargs=-1, required=True)
@click.option(
    "--out", type=PATH, required=True, help="A folder for STUDY.json, .md and .png, and for models."
)
@click.option(
    "--corpus", "folder", type=PATH, default="corpus", show_default=True, help="The corpus' folder."
)
@click.option(
    "--fold", "folds", multiple=True, help="Only this fold: variant-0, category-office, office-3, ..."
)
@click.option(
    "--checkpoints", type=PATH, help="Train nothing: use the FOLD.safetensors found in this folder."
)
@click.option("--config", help="What to train with: a preset or a configuration file.  [default: compact]")
@click.option(
    "--references", type=click.IntRange(min=1), default=32, show_default=True, help="For each room."
)
@click.option("--queries", type=click.IntRange(min=1), help="Score only this many test rows of each room.")
@click.option("--adapt", metavar="METHOD", help="Add the adapted model to a protocol's table.")
@click.option("--scene", metavar="PATH", help="The measured scene of the studies that take one.")
@device_option
@overwrite_option
def command(
    studies: tuple[str, ...],
    out: Path,
    folder: Path,
    folds: tuple[str, ...],
    checkpoints: Path | None,
    config: str | None,
    references: int,
    queries: int | None,
    adapt: str | None,
    scene: str | None,
    device: str,
    overwrite: bool,
) -> None:
    """Run protocols and studies on the corpus, training each fold's model unless checkpoints are given.

    \b
    per-scene     a model for each room, tested in that room
    variants      five folds, each holding out a variant of every category
    categories    seven folds, each holding out a category
    unfamiliar    rooms from a generator that no fold has seen
    ablations     learned renderer, no bearing-aligned sampling, no query conditioning
    lattice       500 to 10,976 anchors
    materials     rooms traced again with other permittivity and conductivity
    reliability   error by quintile of uncertainty, rank correlation and coverage
    swap          references from other rooms
    budget        1 to 128 references
    beams         beam loss, with fixed and reliability-aware probing
    localisation  a direction finder trained on synthesized spectra

    \b
    adapt-hard         the shipped model and --adapt (auto) in the hard test rooms, by kind
    adapt-development  the same in the hard rooms that may be tuned on
    adapt-light        the same in seven lightly furnished rooms, with up to 4,000 references
    adapt-unfamiliar   the same in the second generator's rooms
    adapt-rooms        automatic adaptation in a fold's unseen rooms, beside the oracles
    adapt-positions    the same, with misplaced references
    adapt-arrays       calibrating wrongly specified arrays
    adapt-measured     automatic adaptation against interpolation, on --scene
    adapt-stretches    every fifth stretch of 100 rows of --scene held out, each of the five ways
    adapt-methods      every adaptation method, on --scene
    """
    if checkpoints and config:
        raise click.UsageError("--checkpoints trains nothing, so --config cannot go with it")
    from corf_fast.devices import choose_device
    from corf_fast.training.config import read_config
    from corf_fast.training.corpus import Corpus
    from corf_fast.training.evaluation.experiment import Experiment, Settings
    from corf_fast.training.evaluation.models import Checkpoints, Trainings
    from corf_fast.training.evaluation.report import SUFFIXES

    place = choose_device(device)
    corpus, settings = Corpus(folder), Settings(folds, references, queries, adapt, scene)
    models = (
        Checkpoints(checkpoints)
        if checkpoints
        else Trainings(corpus, read_config(config or "compact"), out / "models", device)
    )
    experiment = Experiment(corpus, models, settings, place)
    out.mkdir(parents=True, exist_ok=True)
    for study in studies:
        for suffix in SUFFIXES:
            atomic.check_new_file(out / (study + suffix), overwrite=overwrite)
    for study in dict.fromkeys(studies):
        module, function = _STUDIES[study]
        report = getattr(import_module(f"corf_fast.training.{module}"), function)(experiment)
        report.write(out / study, asdict(settings), overwrite=overwrite)
        click.echo(f"{report.markdown()}Wrote {out / study}{', '.join(SUFFIXES)}\n")
