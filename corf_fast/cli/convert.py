"""`corf-fast convert`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from corf_fast.cli.options import PATH, Numbers, bits_option, overwrite_option
from corf_fast.cli.output import check_scene_output, counted, echo_notes
from corf_fast.cli.receiver import ReceiverChoice, receiver_options
from corf_fast.formats import save_scene
from corf_fast.formats.samples import KINDS, SIGNS


@click.command("convert")
@click.argument("samples", type=PATH)
@click.option("--out", type=PATH, required=True, help="A new folder for the NeRF² layout, or a .corf file.")
@click.option("--positions", type=PATH, help="Transmitter x, y, z in metres, unless SAMPLES holds them.")
@click.option("--room-size", type=Numbers("X,Y,Z"), help="In metres. Needed when there are no positions.")
@receiver_options
@click.option(
    "--kind", type=click.Choice(KINDS), default="auto", help="iq is I0 Q0 I1 ...; iq-blocks is I0 I1 ..."
)
@click.option(
    "--sign", type=click.Choice(SIGNS), default="auto", help="minus is exp(-j 2π d/λ). NeRF² has plus."
)
@click.option("--snapshots", type=click.IntRange(min=1), default=1, help="Consecutive rows per position.")
@click.option("--variable", help="The samples' name in a .npz or .mat file.")
@click.option("--keep-magnitudes", is_flag=True, help="Use the elements' magnitudes as well as their phases.")
@click.option(
    "--test-fraction", type=click.FloatRange(0, 1, max_open=True), default=0.0, help="Hold this share out."
)
@bits_option
@overwrite_option
def command(
    samples: Path,
    out: Path,
    receiver: ReceiverChoice,
    keep_magnitudes: bool,
    test_fraction: float,
    bits: int,
    overwrite: bool,
    **options: Any,
) -> None:
    """Make a scene from per-element phases or complex I/Q in a CSV, .npy, .npz or .mat file.

    SAMPLES has a row per position and a column per element, x index fastest.
    """
    check_scene_output(out, overwrite=overwrite)
    pose, array = receiver.pose(), receiver.array()
    from corf_fast.formats.measurements import make_scene

    scene = make_scene(samples, receiver=pose, array=array, phase_only=not keep_magnitudes, **options)
    if test_fraction:
        scene = scene.with_held_out(test_fraction)
    echo_notes(scene)
    save_scene(replace(scene, name=out.stem), out, bits=bits, overwrite=overwrite)
    click.echo(f"Wrote {counted(len(scene), 'measurement')} to {out}. Check it with: corf-fast inspect {out}")
