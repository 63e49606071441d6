"""`corf-fast export`."""

from pathlib import Path

import click

from corf_fast.cli.options import PATH, bits_option, overwrite_option, scene_argument
from corf_fast.cli.output import check_scene_output, counted, echo_notes
from corf_fast.formats import load_scene, save_scene


@click.command("export")
@scene_argument
@click.option(
    "--out", type=PATH, required=True, help="A new folder, or a .corf file for a scene of channels."
)
@bits_option
@overwrite_option
def command(scene_path: Path, out: Path, bits: int, overwrite: bool) -> None:
    """Write SCENE as a clean folder in the NeRF² layout, with its array, frequency and grid stated."""
    check_scene_output(out, overwrite=overwrite)
    scene = load_scene(scene_path)
    echo_notes(scene)
    save_scene(scene, out, bits=bits, overwrite=overwrite)
    click.echo(f"Wrote {counted(len(scene), 'spectrum', 'spectra')} to {out}")
