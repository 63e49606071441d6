from dataclasses import replace

import numpy as np
import pytest

from corf_fast.training.corpus import ROOMS
from corf_fast.training.simulation.furniture import CATEGORIES
from corf_fast.training.simulation.measurement import with_noise
from corf_fast.training.simulation.recipes import Recipe, corpus_recipes, demo_recipe, select
from corf_fast.training.simulation.settings import Tracing


def corners(room):
    return np.array([panel.corners for panel in room.panels])


@pytest.mark.parametrize("recipe", select(corpus_recipes(), ["rooms/*"]), ids=lambda recipe: recipe.name)
def test_a_room_is_furnished_and_holds_its_array_and_transmitters(recipe):
    room = recipe.room()
    size = np.array(CATEGORIES[recipe.category].size)
    assert 4100 <= len(room.transmitters) <= 5900
    assert 8 <= recipe.snr_db <= 18
    assert ((room.transmitters > 0) & (room.transmitters < size)).all()
    assert ((room.receiver > 0) & (room.receiver < size)).all()
    assert (corners(room) > -1e-9).all()
    assert (corners(room) < size + 1e-9).all()
    inside = (corners(room).mean(1) > 0.01) & (corners(room).mean(1) < size - 0.01)
    assert inside.all(1).sum() >= 2
    near = (room.transmitters - room.receiver)[np.linalg.norm(room.transmitters - room.receiver, axis=1) < 2]
    assert near.mean(0) @ room.rotation[:, 2] > 0, "the array faces the open side"


def test_a_seed_fixes_a_room_and_fewer_positions_are_its_first_ones():
    recipe = Recipe("rooms", "lounge", 2, seed=0)
    whole, few, other = recipe.room(), replace(recipe, most=50).room(), replace(recipe, seed=1).room()
    assert np.array_equal(corners(whole), corners(few))
    assert np.array_equal(whole.transmitters[:50], few.transmitters)
    assert not np.array_equal(whole.receiver, other.receiver)


def test_unfamiliar_rooms_are_turned_and_have_the_array_near_a_wall():
    turns = []
    for recipe in select(corpus_recipes(), ["unfamiliar/*"]):
        room = replace(recipe, most=1).room()
        walls = corners(room)[2:6]
        along = walls[:, 1] - walls[:, 0]
        normals = np.cross(along / np.linalg.norm(along, axis=1, keepdims=True), [0, 0, 1])
        assert np.abs(np.sum((room.receiver - walls[:, 0]) * normals, axis=1)).min() < 0.61
        turns.append(np.abs(normals[0, :2]).min())
    assert np.median(turns) > 0.2


def test_the_demo_room_is_not_in_the_corpus():
    assert demo_recipe().name not in {recipe.name for recipe in corpus_recipes()}


def test_shards_cover_every_scene_once_and_keep_a_room_together():
    shards = [select(corpus_recipes(), ["*"], index, 3) for index in range(3)]
    assert sorted(map(repr, (recipe for shard in shards for recipe in shard))) == sorted(
        map(repr, corpus_recipes())
    )
    assert sum(len({recipe.name for recipe in shard}) for shard in shards) == len(ROOMS) + 8
    with pytest.raises(ValueError, match="no scene matches 'room/"):
        select(corpus_recipes(), ["rooms/*", "room/*"])


def test_noise_has_one_level_set_by_the_median():
    channels = np.geomspace(0.01, 100, 2001)[:, None] * np.ones(16, complex)
    noise = with_noise(channels, 10, np.random.default_rng(0)) - channels
    for half in np.array_split(noise, 2):
        assert np.mean(np.abs(half) ** 2) == pytest.approx(0.1, rel=0.04)


@pytest.mark.parametrize(("rays", "depth"), [(0, 5), (10**7, 5), (10**6, 8), (1000, 0), (1000, 9)])
def test_tracing_that_cannot_fit_in_memory_is_refused(rays, depth):
    with pytest.raises(ValueError, match="must be 1 to"):
        Tracing(rays, depth)
