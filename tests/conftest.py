import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("TRAPFIT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "betapic_naco").is_dir():
        pytest.skip("the real data is absent: set TRAPFIT_DATA to its folder")
    return folder
