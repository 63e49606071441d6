"""Tensors in, tensors out: the PyTorch reference, the C++ and Triton kernels, and autograd over them.

This layer is internal. Programs use the functions that `corf_fast` exports.
"""

from corf_fast.kernels.backends import Backend
from corf_fast.kernels.head_op import query_powers
from corf_fast.kernels.job import RenderJob
from corf_fast.kernels.loss_op import spectrum_loss
from corf_fast.kernels.plain_op import PlainScan, render_plain
from corf_fast.kernels.render_op import render_job

__all__ = ["Backend", "PlainScan", "RenderJob", "query_powers", "render_job", "render_plain", "spectrum_loss"]
