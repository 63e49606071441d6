"""Launches, programs and scratch memory at full size.

The jobs hold meta tensors, which have no values, so a host that read a result would fail here.
"""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from corf_fast.kernels import RenderJob

gpu = pytest.importorskip("corf_fast.kernels.gpu")

MULTIPROCESSORS = 132  # Of an H100.


@pytest.fixture
def launches(monkeypatch):
    """The kernel's name and number of programs for each launch, none of which runs."""
    seen = []

    def record(function, *args, grid, **settings):
        seen.append((function.__name__, *grid))

    monkeypatch.setattr(gpu.launch, "WIDE_TILES", False)
    monkeypatch.setattr(type(gpu.launch.program_index), "run", record)
    return seen


class PeakMemory(TorchDispatchMode):
    """The most bytes alive at once in tensors made under this mode."""

    live = peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view and not function._schema.is_mutable:
            self.change(result.nbytes)
            weakref.finalize(result.untyped_storage(), self.change, -result.nbytes)
        return result

    def change(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)

    def scratch(self, outputs):
        return self.peak - sum(tensor.nbytes for tensor in outputs)


def meta(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def full_job(batch, *, nx=4, size=16, sets=1, variance=False):
    powers, geometry = meta(batch, 4000), [meta(*s, dtype=torch.float64) for s in ((size, 3), (3, 32400))]
    return RenderJob(
        meta(sets, 4000, 3), powers, powers if variance else None, None, *geometry, None, nx, 0, True
    )


def backward(job, result):
    variance = job.variances is not None
    needs = [True, True, variance, False, job.nx == 0]
    return gpu.render_backward(job, result, result.spectrum, result.variance if variance else None, needs)


@pytest.mark.parametrize("batch", [1, 1024])
@pytest.mark.parametrize("variance", [False, True])
def test_a_render_takes_five_launches_and_its_gradient_four(launches, batch, variance):
    job = full_job(batch, variance=variance)
    result = gpu.render_forward(job)
    assert len(launches) == 5
    backward(job, result)
    assert len(launches) == 9


@pytest.mark.parametrize("nx", [4, 0])
def test_one_spectrum_fills_a_gpu(launches, nx):
    job = full_job(1, nx=nx, variance=nx == 0)
    backward(job, gpu.render_forward(job))
    arithmetic = [
        programs for name, programs in launches if name.startswith(("_accumulate", "_scan", "_stream"))
    ]
    assert len(arithmetic) >= 4
    assert min(arithmetic) >= MULTIPROCESSORS


@pytest.mark.parametrize(("nx", "size"), [(4, 16), (0, 16), (16, 256), (0, 64)])
@pytest.mark.parametrize("sets", [1, 1024])
@pytest.mark.parametrize("variance", [False, True])
def test_scratch_stays_under_64_mb(launches, nx, size, sets, variance):
    job = full_job(1024, nx=nx, size=size, sets=sets, variance=variance)
    with PeakMemory() as memory:
        result = gpu.render_forward(job)
    assert 0 < memory.scratch(result) < 64e6
    with PeakMemory() as memory:
        gradients = backward(job, result)
    assert 0 < memory.scratch(gradients) < 64e6


def test_loss_and_head_need_little_scratch(launches):
    spectra = meta(1024, 90, 360)
    head = meta(4000, 64), meta(1024, 64), meta(4000, 2, 64), meta(4000, 2), meta(1024, 4000)
    for run, inputs in ((gpu.loss_forward, (spectra, spectra, True)), (gpu.head_backward, head)):
        with PeakMemory() as memory:
            outputs = run(*inputs)
        assert 0 < memory.scratch(outputs) < 4e6
    assert len(launches) == 4


def test_no_grid_passes_its_limit(launches):
    spectra = meta(2**31 + 1, 1, 1)
    gpu.loss_forward(spectra, spectra, False)
    assert sum(programs for _, programs in launches) == 2 * len(spectra)
    assert max(programs for _, programs in launches) * 8 * 64 < 2**32  # ROCm's limit on threads.
