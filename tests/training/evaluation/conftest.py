from pathlib import Path

import pytest

from corf_fast.training.corpus import Corpus


@pytest.fixture(scope="session")
def corpus():
    folder = Path(__file__).parents[3] / "corpus"
    if not folder.is_dir():
        pytest.skip("corpus/ comes with the repository only")
    return Corpus(folder)
