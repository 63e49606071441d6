"""Compile, with no GPU, whatever a sweep of jobs would launch, and print each binary's resources as JSON.

    python tests/kernels/gpu/compile_kernels.py sm_80

Jobs hold meta tensors, and go through Triton's own specialisation and cache, as they would on a GPU.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

from corf_fast.kernels import RenderJob, gpu
from corf_fast.kernels.gpu.launch import Kernel


class AbsentDriver:
    def __init__(self, name):
        nvidia = name.startswith("sm_")
        self.name = name
        self.target = GPUTarget("cuda", int(name[3:]), 32) if nvidia else GPUTarget("hip", name, 64)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return self.name

    def get_current_stream(self, device):
        return 0


def pretend(target):
    triton.runtime.driver.set_active(AbsentDriver(target))
    torch.version.hip = None if target.startswith("sm_") else "any"


def sweep(real):
    """Triton could specialise on sizes of 1, multiples of 16 or past 2³¹, and aligned or large tensors."""
    for size, offset in [(1, 0), (16, 0), (37, 1)]:

        def tensor(*shape, dtype=real, offset=offset):
            flat = torch.empty(torch.Size(shape).numel() + offset, dtype=dtype, device="meta")
            return flat[offset:].view(shape)

        batch, cells = size * size, 2**31 + 1 if offset else size
        for nx, sets, extras in itertools.product((0, size), (1, batch), (False, True)):
            job = RenderJob(
                tensor(sets, size, 3),
                tensor(batch, size),
                tensor(batch, size) if extras else None,
                tensor(batch, size, size, 2, dtype=torch.float64) if extras else None,
                tensor(size, 3, dtype=torch.float64),
                tensor(3, cells, dtype=torch.float64),
                tensor(cells, dtype=torch.float64) if extras else None,
                nx,
                0,
                normalize=sets == 1,
            )
            if offset and sets > 1:
                job = job._replace(cells=job.cells[:, :size], gain=None)
            result = gpu.render_forward(job)
            needs = [extras, True, extras, extras, extras and not nx]
            gpu.render_backward(job, result, result.spectrum, result.variance if extras else None, needs)
        for with_gradient in (False, True):
            gpu.loss_forward(tensor(size, size, size), tensor(size, size, size), with_gradient)
        head = tensor(size, size), tensor(size, size), tensor(size, 2, size), tensor(size, 2)
        gpu.head_backward(*head, gpu.head_forward(*head))


def resources(binary):
    if "ptx" in binary.asm:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(binary.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        code, registers, spills = binary.asm["ptx"], r"REG:(\d+)", r"(?:STACK|LOCAL):(\d+)"
    else:
        code = report = binary.asm["amdgcn"]
        registers, spills = (
            r"\.vgpr_count: +(\d+)",
            r"\.(?:vgpr_spill_count|private_segment_fixed_size): +(\d+)",
        )
    instructions = "\n".join(line for line in code.splitlines() if line.strip()[:1] not in "./;")
    return {
        "registers": max(map(int, re.findall(registers, report))),
        "spilled": max(map(int, re.findall(spills, report))),
        "shared": binary.metadata.shared,
        "tf32": bool(re.search("[tx]f32", instructions)),
        "atomics": bool(re.search(r"\batom\.|\bred\.|_atomic_", instructions)),
    }


@triton.jit
def careless(values):
    """Uses TF32 and atomics, to show that `resources` finds them."""
    at = values + tl.arange(0, 32)[:, None] * 32 + tl.arange(0, 32)[None, :]
    tl.atomic_add(at, tl.dot(tl.load(at), tl.load(at)))


def compile_for(target):
    """For each kernel of the package, the resources of every binary that the sweep asked for."""
    pretend(target)
    binaries = {}

    def compile_only(kernel, programs, *args, **tiles):
        binary = kernel.function.warmup(0, *args, grid=(1,), **tiles, **kernel.options)
        binaries.setdefault(kernel, {})[binary.hash] = binary

    Kernel.__call__ = compile_only
    for real in (torch.float32, torch.float64):
        sweep(real)
    modules = [module for name, module in sys.modules.items() if name.startswith(gpu.__name__)]
    return {
        name: [resources(binary) for binary in binaries.get(value, {}).values()]
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, Kernel)
    }


if __name__ == "__main__":
    kernels = compile_for(sys.argv[1])
    control = careless.warmup(torch.empty(1024, device="meta"), grid=(1,))
    print(json.dumps({"kernels": kernels, "careless": resources(control)}))
