import pytest
import torch


@pytest.fixture(params=["interpreter", pytest.param("gpu", marks=pytest.mark.gpu)])
def triton_device(request, monkeypatch):
    """Where the kernels run. The interpreter is given the tiles of a GPU, and splits sums as one would."""
    pytest.importorskip("triton")
    from corf_fast.kernels.gpu import launch

    if request.param == "gpu":
        if launch.WIDE_TILES or not torch.cuda.is_available():
            pytest.skip("needs a GPU, and TRITON_INTERPRET unset")
        return torch.device("cuda", torch.cuda.device_count() - 1)
    if not launch.WIDE_TILES:
        pytest.skip("needs TRITON_INTERPRET=1")
    monkeypatch.setattr(launch, "WIDE_TILES", False)
    # Few enough that programs loop over several tiles, and that launches are cut.
    monkeypatch.setattr(launch, "TARGET_PROGRAMS", 8)
    monkeypatch.setattr(launch, "MAX_PROGRAMS", 5)
    return torch.device("cpu")
