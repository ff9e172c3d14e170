import pytest
from command_helpers import QUICK, simulate_into, succeed, write_manifest


@pytest.fixture(scope="session")
def sequences(tmp_path_factory):
    """Folders of data: a bright planet, a fainter one, none, and two channels with none."""
    root = tmp_path_factory.mktemp("sequences")
    return {
        "faint": simulate_into(root / "faint", seed=7, planets=[(9.0, 4.0, 2.5e-4)]),
        "empty": simulate_into(root / "empty", seed=3, planets=[]),
        "bright": simulate_into(root / "bright", seed=1),
        "dual": simulate_into(root / "dual", seed=4, planets=[], wavelengths_um=[1.6, 1.7]),
    }


@pytest.fixture(scope="session")
def manifest(sequences):
    scales = {"bright": 12.25, "dual": 12.25}
    path = sequences["bright"].parent / "targets.csv"
    return write_manifest(path, sequences, pixel_scale=scales, wavelengths={"dual": "1.6 1.7"})


@pytest.fixture(scope="session")
def unbroken(manifest, tmp_path_factory):
    """The folder of a local survey that nothing disturbed. Tests must not change it."""
    out = tmp_path_factory.mktemp("unbroken")
    succeed("survey", manifest, "--out", out, *QUICK)
    return out
