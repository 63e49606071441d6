"""Sionna scenes, from a generated room's panels or from a user's Mitsuba file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from corf_fast.training.simulation.engine import mi, rt
from corf_fast.training.simulation.room import Panel, Slab


def itu_properties(material: str, frequency: float) -> tuple[float, float]:
    """Relative permittivity and conductivity in S/m by ITU-R P.2040, at `frequency` in hertz.

    Most of its fits start at 1 GHz, and Sionna refuses anything lower. The nearest fit is extended.
    """
    gigahertz = frequency / 1e9
    fits = rt.radio_materials.itu.ITU_MATERIALS_PROPERTIES[material]
    a, b, c, d = fits[min(fits, key=lambda band: max(band[0] - gigahertz, gigahertz - band[1], 0))]
    return a * gigahertz**b, c * gigahertz**d


def _mesh(name: str, panels: Sequence[Panel], material: rt.RadioMaterial) -> mi.Mesh:
    properties = mi.Properties()
    properties["bsdf"] = material
    mesh = mi.Mesh(name, 4 * len(panels), 2 * len(panels), props=properties)
    mesh.set_id(name)
    faces = 4 * np.arange(len(panels))[:, None] + [0, 1, 2, 0, 2, 3]
    buffers = mi.traverse(mesh)
    buffers["vertex_positions"] = mi.Float(np.ravel([panel.corners for panel in panels]).astype(np.float32))
    buffers["faces"] = mi.UInt(faces.ravel().astype(np.uint32))
    buffers.update()
    return mesh


def panel_scene(
    panels: Sequence[Panel], frequency: float, shift: tuple[float, float] = (1, 1), roughness: float = 0.0
) -> rt.Scene:
    """A scene of `panels`. `shift` scales the permittivity and conductivity of everything but metal.

    `roughness` is every surface's scattering coefficient: the share of a reflected field that is diffuse.
    """
    by_slab: dict[Slab, list[Panel]] = {}
    for panel in panels:
        by_slab.setdefault(panel.slab, []).append(panel)
    meshes = {}
    for index, (slab, group) in enumerate(by_slab.items()):
        scale = (1, 1) if slab.material == "metal" else shift
        permittivity, conductivity = np.multiply(itu_properties(slab.material, frequency), scale).tolist()
        material = rt.RadioMaterial(
            f"slab-{index}", slab.thickness, max(permittivity, 1.0), conductivity, roughness
        )
        meshes[f"panels-{index}"] = _mesh(f"panels-{index}", group, material)
    scene = rt.Scene(mi.load_dict({"type": "scene", **meshes}, optimize=False))
    scene.frequency = frequency
    return scene


def file_scene(path: Path, frequency: float) -> rt.Scene:
    """A user's Sionna scene, in Mitsuba's XML, at `frequency` in hertz."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such scene file")
    try:
        scene = rt.load_scene(str(path))
    except (RuntimeError, SyntaxError, ValueError) as error:
        raise ValueError(f"Sionna cannot load {path}: {error}") from None
    for material in scene.radio_materials.values():
        if isinstance(material, rt.ITURadioMaterial):
            material.frequency_update_callback = partial(_itu_callback, material.itu_type)
    scene.frequency = frequency
    return scene


def _itu_callback(material: str, frequency: mi.Float) -> tuple[float, float]:
    return itu_properties(material, float(frequency[0]))
