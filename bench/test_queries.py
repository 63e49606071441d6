"""A field's queries, in bare renders of the same batch: the anchors' directions and powers, ready made."""

from functools import cache, partial
from importlib import resources

import pytest
import torch

from corf_fast import CoRF, adapt, load_scene, render

# The field, its method and the number of queries: at most this many bare renders.
MOST_RENDERS = {
    ("plain", "__call__", 1): 4,
    ("plain", "__call__", 192): 2.5,
    ("adapted", "__call__", 1): 10,
    ("adapted", "__call__", 192): 4,
    ("adapted", "uncertainty", 192): 2,
}


@cache
def demo():
    """The demo room's test positions, and the shipped model's field there, plain and adapted by `auto`."""
    scene = load_scene(resources.files("corf_fast") / "assets" / "demo-room.corf").with_references(32)
    plain = CoRF.pretrained().condition(scene)
    return scene.positions_of(scene.test), {"plain": plain, "adapted": adapt(plain, scene)}


@pytest.mark.parametrize("contender", ["ours", "bare render"])
@pytest.mark.parametrize(("kind", "method", "count"), MOST_RENDERS)
def test_query(race, device, kind, method, count, contender):
    positions, fields = demo()
    positions, field = positions[:count].to(device), fields[kind].to(device)
    if contender == "ours":
        function = partial(getattr(field, method), positions)
        # A gradient takes the query through torch in place of the fused steps.
        expected = getattr(field, method)(positions.clone().requires_grad_()).detach()
    else:
        arrivals = field.arrivals(positions, variances=False)
        function = partial(render, arrivals.directions, arrivals.powers, array=field.array, grid=field.grid)
        expected = function(backend="torch")

    def check(result):
        assert (result - expected).norm() < 1e-3 * expected.norm()

    call = "field(positions)" if method == "__call__" else method
    work = f"{kind} {call}, {count} quer{'y' if count == 1 else 'ies'}"
    targets = {"bare render": 1 / MOST_RENDERS[kind, method, count]}
    with torch.no_grad():
        race(work, contender, function, check, device=device, items=count, targets=targets)
