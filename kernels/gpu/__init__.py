"""The Triton backend. `../job.py` gives the contract, and docs/gpu.md says how the work is divided."""

from corf_fast.kernels.gpu.head import head_backward, head_forward
from corf_fast.kernels.gpu.loss import loss_forward
from corf_fast.kernels.gpu.render import render_backward, render_forward

__all__ = ["head_backward", "head_forward", "loss_forward", "render_backward", "render_forward"]
