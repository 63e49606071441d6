"""`corf-fast inspect`."""

from pathlib import Path

import click

from corf_fast.cli.options import PATH, overwrite_option, scene_argument
from corf_fast.cli.output import check_picture, echo_notes, is_signed, save_picture

_SIGNATURE = "corf-fast inspect"


@click.command("inspect")
@scene_argument
@click.option(
    "--out", type=PATH, default="corf-inspect.png", show_default=True, help="Where to draw the room."
)
@click.option("--no-picture", is_flag=True, help="Only print.")
@overwrite_option
def command(scene_path: Path, out: Path, no_picture: bool, overwrite: bool) -> None:
    """Check SCENE against physics, and draw its positions and some of its spectra.

    Reports the grid and frequency that fit, how far the peaks lie from the direct path, and whether
    another quaternion order, an inverted rotation, the other phase sign or other units fit clearly better.
    """
    from corf_fast.formats import load_scene
    from corf_fast.inspection.checks import inspect_scene

    overwrite = overwrite or is_signed(out, _SIGNATURE)
    if not no_picture:
        check_picture(out, overwrite=overwrite)
    scene = load_scene(scene_path)
    inspection = inspect_scene(scene)
    for topic, fact in inspection.facts:
        click.echo(f"{topic:16}{fact}")
    echo_notes(scene)
    for doubt in inspection.doubts:
        click.echo(f"check: {doubt}")
    if not no_picture:
        from corf_fast.plots.rooms import plot_inspection

        save_picture(plot_inspection(scene, inspection), out, overwrite=overwrite, signature=_SIGNATURE)
