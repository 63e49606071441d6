"""From a device's name, as a command takes it, to a device that works."""

import os

import torch


def choose_device(name: str) -> torch.device:
    """The name "auto" means a GPU if there is one. Under `torchrun`, "cuda" is the GPU of this process."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        device = torch.device(name)
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use device {name!r}: {str(error).splitlines()[0]}") from None
    return device
