import gc
from pathlib import Path

import pytest
import torch
from common import learn, preset
from hypothesis import settings

from gpsnap_torch.cli.main import main

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests themselves run side by side


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the libraries


@pytest.fixture(scope="session")
def beam():
    """A finished campaign of 8 trials on the paper's beam, and its machine. Do not change it."""
    return learn(preset("beam", learning={"max_trials": 8}))


@pytest.fixture(scope="session")
def gantry():
    """The same for four trials on the gantry."""
    return learn(preset("gantry", learning={"max_trials": 4}))


@pytest.fixture
def gpsnap(capsys, tmp_path, monkeypatch):
    """Runs a command in `tmp_path`. Returns its output or, with `fails`, its one line of standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert stop.value.code == int(fails), err
        assert not fails or err.count("\n") == 1
        return err if fails else out

    return run


@pytest.fixture
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes exactly as given, and returns the path."""

    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
