"""Tensors in, tensors out: the PyTorch reference, the C++ and Triton kernels, and autograd over them.

This layer is internal. Programs use the functions that `corf_fast` exports.
"""

from corf_fast.kernels.backends import Backend
from corf_fast.kernels.head_op import query_powers
from corf_fast.kernels.job import RenderJob, Scan, Tables
from corf_fast.kernels.loss_op import spectrum_loss
from corf_fast.kernels.render_op import render_job

__all__ = ["Backend", "RenderJob", "Scan", "Tables", "query_powers", "render_job", "spectrum_loss"]
