"""`corf-fast export`."""

from pathlib import Path

import click

from corf_fast.cli.options import PATH, bits_option, overwrite_option, scene_argument, split_option
from corf_fast.cli.output import check_scene_output, counted
from corf_fast.formats import save_scene


@click.command("export")
@scene_argument
@click.option(
    "--out", type=PATH, required=True, help="A new folder, or a .corf file for a scene of channels."
)
@split_option
@bits_option
@overwrite_option
def command(scene_path: Path, out: Path, split: str, bits: int, overwrite: bool) -> None:
    """Write SCENE as a clean folder in the NeRF² layout, with its array, frequency and grid stated."""
    check_scene_output(out, overwrite=overwrite)
    from corf_fast.cli.scenes import read_scene

    scene = read_scene(scene_path, split)
    save_scene(scene, out, bits=bits, overwrite=overwrite)
    click.echo(f"Wrote {counted(len(scene), 'spectrum', 'spectra')} to {out}")
