"""`corf-fast convert`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from corf_fast.cli.options import PATH, Numbers, bits_option, overwrite_option
from corf_fast.cli.output import echo_notes
from corf_fast.formats import check_scene_output, limits, save_scene
from corf_fast.formats.positions import read_positions
from corf_fast.formats.samples import KINDS, SIGNS
from corf_fast.formats.text import parse_frequency

if TYPE_CHECKING:
    from corf_fast.geometry import AntennaArray
    from corf_fast.pose import Pose


def _pose(position: list[float], **ways: list[float] | None) -> "Pose":
    given = [way for way, numbers in ways.items() if numbers is not None]
    if len(given) != 1:
        raise click.UsageError("give exactly one of --quaternion, --rotation and --look-at")
    from corf_fast.pose import Pose

    if matrix := ways["rotation"]:
        return Pose(position, [matrix[:3], matrix[3:6], matrix[6:]])
    return (Pose.looking_at if ways["look_at"] else Pose.from_quaternion)(position, ways[given[0]])


def _array(layout: str, spacing: float | None, frequency: float) -> "AntennaArray":
    from corf_fast.geometry import AntennaArray

    if sides := re.fullmatch(r"([0-9]{1,9})[x×]([0-9]{1,9})", layout.lower()):
        nx, ny = map(int, sides.groups())
        limits.check_elements(nx * ny, "the array")
        if spacing is None and not 0.8e9 <= frequency <= 1e9:
            raise click.UsageError(
                "give --spacing: the default of 0.16 m is half a wavelength only near 920 MHz"
            )
        return AntennaArray.rectangular(nx, ny, 0.16 if spacing is None else spacing, frequency)
    if spacing is not None:
        raise click.UsageError("--spacing goes with --array NXxNY, not with a file of element positions")
    elements = read_positions(Path(layout)).metres
    limits.check_elements(len(elements), layout)
    return AntennaArray(elements, frequency)


@click.command("convert")
@click.argument("samples", type=PATH)
@click.option("--out", type=PATH, required=True, help="A new folder for the NeRF² layout, or a .corf file.")
@click.option("--positions", type=PATH, help="Transmitter x, y, z in metres, unless SAMPLES holds them.")
@click.option("--room-size", type=Numbers("X,Y,Z"), help="In metres. Needed when there are no positions.")
@click.option("--receiver", type=Numbers("X,Y,Z"), required=True, help="The array's position in metres.")
@click.option("--quaternion", type=Numbers("X,Y,Z,W"), help="Its rotation from array frame to world, or")
@click.option("--rotation", type=Numbers("R11,...,R33", 9), help="the same as a matrix, row by row, or")
@click.option("--look-at", type=Numbers("X,Y,Z"), help="a point that it faces, with its x axis level.")
@click.option(
    "--array", "layout", default="4x4", show_default=True, help="NXxNY, or a table of element x, y, z."
)
@click.option("--spacing", type=float, help="Element spacing in metres.  [default: 0.16]")
@click.option("--frequency", default="920MHz", show_default=True, help="In hertz, or with a unit.")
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
def command(samples: Path, out: Path, bits: int, overwrite: bool, **options: Any) -> None:
    """Make a scene from per-element phases or complex I/Q in a CSV, .npy, .npz or .mat file.

    SAMPLES has a row per position and a column per element, x index fastest.
    """
    check_scene_output(out, overwrite=overwrite)
    frequency = parse_frequency(options["frequency"])
    receiver = _pose(
        options["receiver"], **{way: options[way] for way in ("quaternion", "rotation", "look_at")}
    )
    from corf_fast.formats.measurements import make_scene

    scene = make_scene(
        samples,
        options["positions"],
        receiver,
        array=_array(options["layout"], options["spacing"], frequency),
        phase_only=not options["keep_magnitudes"],
        **{name: options[name] for name in ("kind", "sign", "snapshots", "variable", "room_size")},
    )
    if options["test_fraction"]:
        scene = scene.with_held_out(options["test_fraction"])
    echo_notes(scene)
    save_scene(scene, out, bits=bits, overwrite=overwrite)
    click.echo(f"Wrote {len(scene):,} measurements to {out}. Check them with: corf-fast inspect {out}")
