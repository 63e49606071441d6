"""From a command's SCENE and `--split` to a scene."""

from pathlib import Path

import click

from corf_fast.cli.output import counted, echo_notes
from corf_fast.formats import load_scene
from corf_fast.scene import Scene


def read_scene(path: Path, split: str, *, quiet: bool = False) -> Scene:
    """Load the scene, apply `--split`, and print its notes."""
    scene = load_scene(path)
    if split == "stretches":
        scene = scene.with_stretches()
    if not quiet:
        echo_notes(scene)
    return scene


def with_test_split(scene: Scene) -> Scene:
    """The scene, with a fixed fifth of its references held out if it has no test measurements."""
    if scene.positions is None:
        raise ValueError(f"{scene.name} has no positions, so it cannot be tested")
    if len(scene.test):
        return scene
    scene = scene.with_held_out(0.2)
    click.echo(f"note: The scene has no test split; held out {counted(len(scene.test), 'random reference')}.")
    return scene
