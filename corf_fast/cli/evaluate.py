"""`corf-fast evaluate`."""

import json
import math
from pathlib import Path

import click

from corf_fast import atomic
from corf_fast.cli.options import PATH, FieldChoice, field_options, overwrite_option, scene_argument
from corf_fast.cli.output import counted, echo_scores


@click.command("evaluate")
@scene_argument
@field_options
@click.option("--json", "json_path", type=PATH, help="Also write the scores to this file.")
@overwrite_option
def command(scene_path: Path, choice: FieldChoice, json_path: Path | None, overwrite: bool) -> None:
    """Score the model on SCENE's test measurements, beside four predictors that need no model.

    SCENE is a folder in the NeRF² layout or a .corf file. Without a test split, a fixed fifth is held out.
    """
    if json_path is not None:
        atomic.check_new_file(json_path, overwrite=overwrite)
    from corf_fast.cli import fields
    from corf_fast.cli.scenes import with_test_split

    scene = fields.open_scene(scene_path, choice, overwrite=overwrite)
    scene = fields.limit_references(with_test_split(scene), choice)
    means = fields.mean_scores(scene, fields.build_fields(scene, choice, overwrite=overwrite))
    counts = {"references": len(scene.reference), "queries": len(scene.test)}
    tests = counted(len(scene.test), "test spectrum", "test spectra")
    click.echo(f"\n{scene.name}: {tests} from {counted(len(scene.reference), 'reference')}")
    echo_scores(means)
    if json_path is not None:
        # JSON has no infinity, which is the PSNR of an exact copy.
        scores = {
            name: {k: v if math.isfinite(v) else None for k, v in m.items()} for name, m in means.items()
        }
        text = json.dumps({"format_version": 1, "scene": scene.name, **counts, "scores": scores}, indent=2)
        atomic.write_bytes(json_path, f"{text}\n".encode(), overwrite=overwrite)
