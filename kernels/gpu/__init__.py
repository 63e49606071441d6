"""The Triton backend. `../job.py` gives the contract, and docs/gpu.md says how the work is divided."""

from corf_fast.kernels.gpu.backward import render_backward
from corf_fast.kernels.gpu.forward import render_forward, state_size
from corf_fast.kernels.gpu.head import head_backward, head_forward
from corf_fast.kernels.gpu.loss import loss_forward

__all__ = ["head_backward", "head_forward", "loss_forward", "render_backward", "render_forward", "state_size"]
