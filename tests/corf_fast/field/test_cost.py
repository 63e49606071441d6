"""What is fitted and stored follows the array, and not the grid."""

import pytest

from corf_fast import AngularGrid, AntennaArray, adapt


def test_a_fine_grid_adapts_as_the_usual_one_does(small_model, make_room, held_out_psnr, tmp_path):
    scores, sizes = [], []
    for step in (1, 0.25):
        grid = AngularGrid(
            [step * (i + 1) for i in range(int(90 / step))], [step * i for i in range(int(360 / step))]
        )
        room = make_room(24, within=0.25, grid=grid)[:32]
        field = adapt(small_model.condition(room), room, "local")
        assert field.grid is grid
        field.save(path := tmp_path / f"{step}")
        scores.append(held_out_psnr(field, room))
        sizes.append(path.stat().st_size)
    assert scores[1] == pytest.approx(scores[0], abs=0.3)
    assert sizes[1] < 1.2 * sizes[0] < 200_000


def test_a_large_array_is_spared_the_fits_that_grow_with_it(small_model, make_room, held_out_psnr):
    room = make_room(10, array=AntennaArray.rectangular(16, 16, 0.005, 28e9), bounces=1)[:14]
    plain = small_model.condition(room)
    field = adapt(plain, room)
    assert "not tried" in str(field.report)
    assert held_out_psnr(field, room) > held_out_psnr(plain, room) - 0.3
