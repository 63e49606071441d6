"""Find the sequences of surfaces that a wave from the array can meet, by shooting rays once.

Sionna's own search tests every ray against every transmitter, so it costs their product. The array
never moves, so here the rays are shot once, and each is both reflected and refracted at every surface.
Rays that meet the same planes in the same order form a *chain*. They spread from one mirror image of
the array, and only transmitters inside their cone can be reached that way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from corf_fast.training.simulation.engine import dr, mi, rt

# A cone's true edge can lie this many ray spacings outside its outermost ray.
_CONE_MARGIN = 1.5
_PLANE_RESOLUTION = 1e-3
_PAIRS_PER_BLOCK = 1 << 18


@dataclass(frozen=True)
class Chains:
    """C chains of up to D interactions.

    `kinds`, `shapes` and `triangles` [C, D] name each interaction in Sionna's terms, and `vertices`
    [C, D, 3] is a point on each surface. A cone has its apex at `images` [C, 3]. Its unit
    directions lie between `low` and `high` [C, 3], and its last legs, from the last surface to the next,
    lie in the box from `near` to `far` [C, 3].
    """

    kinds: np.ndarray
    shapes: np.ndarray
    triangles: np.ndarray
    vertices: np.ndarray
    images: np.ndarray
    low: np.ndarray
    high: np.ndarray
    near: np.ndarray
    far: np.ndarray

    def reaching(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of index pairs (chain, point) for which one of `points` [n, 3] lies in a chain's cone."""
        columns = np.ascontiguousarray(points.T, np.float32)
        step = max(1, _PAIRS_PER_BLOCK // len(points))
        for first in range(0, len(self.kinds), step):
            block = slice(first, first + step)
            boxed = (columns >= self.near[block, :, None]) & (columns <= self.far[block, :, None])
            offsets = columns - self.images[block, :, None].astype(np.float32)
            offsets /= np.sqrt(np.sum(offsets * offsets, axis=1, keepdims=True)).clip(1e-9)
            aimed = (offsets >= self.low[block, :, None]) & (offsets <= self.high[block, :, None])
            chain, point = np.nonzero((boxed & aimed).all(axis=1))
            yield chain + first, point


def _direct_chain(source: np.ndarray, depth: int) -> Chains:
    everywhere = np.full((1, 3), np.inf, np.float32)
    return Chains(
        kinds=np.full((1, depth), rt.InteractionType.NONE, np.uint32),
        shapes=np.full((1, depth), rt.INVALID_SHAPE, np.uint32),
        triangles=np.full((1, depth), rt.INVALID_PRIMITIVE, np.uint32),
        vertices=np.zeros((1, depth, 3), np.float32),
        images=source[None],
        low=-everywhere,
        high=everywhere,
        near=-everywhere,
        far=everywhere,
    )


def _sphere(count: int) -> np.ndarray:
    """`count` unit vectors [count, 3] on a Fibonacci spiral."""
    index = np.arange(count) + 0.5
    z, azimuth = 1 - 2 * index / count, np.pi * (1 + 5**0.5) * index
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


@dataclass(frozen=True)
class _Hits:
    """Where H rays met a surface: their indices `rays`, then `points` and `normals` [H, 3] and its names."""

    rays: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    shapes: np.ndarray
    triangles: np.ndarray

    def planes(self) -> np.ndarray:
        """A label [H] shared by coplanar triangles. It depends on the geometry alone, not on load order."""
        names = self.shapes.astype(np.int64) << 32 | self.triangles
        _, first, triangle = np.unique(names, return_index=True, return_inverse=True)
        normals = self.normals[first]
        normals = normals * np.where(normals @ [0.83, 0.47, 0.29] < 0, -1, 1)[:, None]
        equations = np.column_stack([normals, np.sum(normals * self.points[first], axis=1)])
        rounded = np.rint(equations / _PLANE_RESOLUTION).astype(np.int64)
        return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()[triangle]


def _intersect(scene: rt.Scene, origins: np.ndarray, directions: np.ndarray) -> _Hits:
    origin, direction = (np.ascontiguousarray(v.T, np.float32) for v in (origins, directions))
    ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
    hit = scene.mi_scene.ray_intersect(ray, ray_flags=mi.RayFlags.Minimal, coherent=True)
    found = (hit.is_valid(), hit.p, hit.n, dr.reinterpret_array(mi.UInt, hit.shape), hit.prim_index)
    dr.eval(found)
    rays = np.flatnonzero(found[0].numpy())
    return _Hits(rays, *(values.numpy().T[rays] for values in found[1:]))


def _extend(
    parents: Chains,
    step: int,
    hits: _Hits,
    parent: np.ndarray,
    kind: int,
    directions: np.ndarray,
    margin: float,
) -> tuple[Chains, np.ndarray]:
    """The chains that leave `hits` along `directions` [H, 3] by `kind`, and each ray's chain."""
    reflected = kind == rt.InteractionType.SPECULAR
    # Refraction keeps a ray's direction, so which plane it crosses makes no difference to the image.
    key = parent << 32 | hits.planes() if reflected else parent
    _, first, chain = np.unique(key, return_index=True, return_inverse=True)
    before = parent[first]
    kinds, shapes, triangles = parents.kinds[before], parents.shapes[before], parents.triangles[before]
    vertices, images = parents.vertices[before], parents.images[before]
    kinds[:, step], shapes[:, step], triangles[:, step] = kind, hits.shapes[first], hits.triangles[first]
    vertices[:, step] = hits.points[first]
    if reflected:
        normals = hits.normals[first]
        images = images - 2 * normals * np.sum((images - hits.points[first]) * normals, 1, keepdims=True)

    low, high = _bounds(directions, margin, chain)
    # Along an axis on which every ray moves the same way, nothing behind the first hit can be reached.
    slack = margin * np.linalg.norm(hits.points - images[chain], axis=1, keepdims=True)
    near, far = _bounds(hits.points, slack * (1 - np.abs(hits.normals)), chain)
    near[low < 0], far[high > 0] = -np.inf, np.inf
    return Chains(kinds, shapes, triangles, vertices, images, low, high, near, far), chain


def _bounds(
    values: np.ndarray, slack: np.ndarray | float, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of `values` [H, 3], widened by `slack`, in each group: two of [G, 3]."""
    least, greatest = np.full((2, 3, group.max() + 1), np.inf, np.float32)
    below, above = (values - slack).astype(np.float32), (-values - slack).astype(np.float32)
    for axis in range(3):
        np.minimum.at(least[axis], group, below[:, axis])
        np.minimum.at(greatest[axis], group, above[:, axis])
    return least.T, -greatest.T


def _joined(parts: list[Chains]) -> Chains:
    return Chains(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Chains)))


def shoot(scene: rt.Scene, source: np.ndarray, rays: int, depth: int) -> Chains:
    """The chains of up to `depth` interactions that `rays` rays from `source` [3] find, direct first."""
    margin = _CONE_MARGIN * np.sqrt(4 * np.pi / rays)
    levels = [_direct_chain(source, depth)]
    origins, directions, chain = np.tile(source, (rays, 1)), _sphere(rays), np.zeros(rays, np.int64)
    for step in range(depth if scene.objects else 0):
        hits = _intersect(scene, origins, directions)
        if not len(hits.rays):
            break
        through, parent = directions[hits.rays], chain[hits.rays]
        along_normal = np.einsum("ij,ij->i", through, hits.normals)[:, None]
        back = through - 2 * along_normal * hits.normals
        kind = rt.InteractionType
        mirrored, mirrored_chain = _extend(levels[-1], step, hits, parent, kind.SPECULAR, back, margin)
        crossed, crossed_chain = _extend(levels[-1], step, hits, parent, kind.REFRACTION, through, margin)
        levels.append(_joined([mirrored, crossed]))
        # Step off the surface by more than single precision's error, so as not to meet it again.
        nudge = np.sign(along_normal) * hits.normals * 1e-5 * (1 + np.abs(hits.points).max(1, keepdims=True))
        origins = np.concatenate([hits.points - nudge, hits.points + nudge])
        directions = np.concatenate([back, through])
        chain = np.concatenate([mirrored_chain, crossed_chain + len(mirrored.kinds)])
    return _joined(levels)
