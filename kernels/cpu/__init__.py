"""The C++ backend: hands tensors' addresses to the compiled module. `../job.py` gives the contract."""

from corf_fast.kernels.cpu import _native
