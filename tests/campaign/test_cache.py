"""What is derived from the trials is computed once, and losing it changes nothing."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from common import preset

from gpsnap_torch import Campaign, SimulatedMachine, run_campaign
from gpsnap_torch.campaign import cache
from gpsnap_torch.campaign.derived import cached_assessment
from gpsnap_torch.campaign.learners import sites, tours
from gpsnap_torch.campaign.store import Store
from gpsnap_torch.gp import refits, regression
from gpsnap_torch.study import reference_axis

CONFIG = preset("beam", learning={"max_trials": 8})


def reopened(folder):
    """As a new process would find it."""
    refits._states.clear()
    return Campaign.open(folder)


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called again"))


@pytest.fixture(scope="module")
def six_told(beam, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cached")
    campaign = Campaign.create(folder, CONFIG)
    for _ in range(6):
        campaign.tell(trial := campaign.ask(), beam[1](trial))
    campaign.assess()
    return folder


@pytest.fixture
def folder(six_told, tmp_path):
    return shutil.copytree(six_told, tmp_path / "run")


def cut_short(entries):
    for entry in entries.iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])


def flip_a_bit(entries):
    for entry in entries.iterdir():
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        entry.write_bytes(content)


def swap(entries):
    shutil.copy(entries / "position-2", entries / "position-3")


def block(entries):
    shutil.rmtree(entries)
    entries.write_text("a file where the folder should be")


@pytest.mark.parametrize("mishap", [lambda _: None, shutil.rmtree, cut_short, flip_a_bit, swap, block])
def test_the_same_trial_is_asked_whatever_befalls_the_cache(beam, folder, mishap):
    mishap(folder / "cache")
    trial, expected = reopened(folder).ask(), beam[0].results[6]
    assert torch.equal(trial.position, expected.position)
    assert torch.equal(trial.parameters, expected.parameters)


def test_nothing_is_estimated_or_fitted_twice(folder, monkeypatch):
    forbid(monkeypatch, sites, "corrected_step")
    forbid(monkeypatch, regression, "fit_gpytorch_mll")
    campaign = reopened(folder)
    campaign.reconfigure(preset("beam", learning={"max_trials": 30, "min_gain": 1e-6}))
    assert (campaign.ask().number, campaign.linear) == (7, True)


def test_the_assessment_is_read_without_torch(folder):
    check = "import sys; from gpsnap_torch.campaign import derived, store; "
    check += "print(derived.cached_assessment(store.Store.open(sys.argv[1])).stages); assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", check, folder], capture_output=True, text=True, check=True)
    cached = cached_assessment(Store.open(folder))
    shutil.rmtree(folder / "cache")
    fresh = reopened(folder).assess()
    assert done.stdout.strip() == str(fresh.stages)
    assert (cached.gain, cached.doubt, cached.warnings) == (fresh.gain, fresh.doubt, fresh.warnings)
    assert np.array_equal(cached.traces, fresh.traces)


def test_a_trial_told_anew_other_settings_and_other_code_each_make_it_stale(beam, folder, monkeypatch):
    campaign, store = reopened(folder), Store.open(folder)
    before = campaign.schedule().values
    campaign.tell(trial := campaign.undo(), 1.01 * beam[1](trial))
    assert cached_assessment(store) is None
    assert not torch.equal(reopened(folder).schedule().values[-1], before[-1])
    campaign.assess()
    assert cached_assessment(store) is not None
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_code", lambda: "another release")
        assert cached_assessment(store) is None
    campaign.reconfigure(CONFIG | {"gp": {"kernel": "matern"}})
    assert cached_assessment(store) is None


def test_tours_are_not_fitted_twice_and_go_on_alike(tmp_path, monkeypatch):
    config = reference_axis("cogging")
    config["positions"]["x"], config["reference"]["longest_trial"], config["learning"]["max_trials"] = [0, 0.1], 3.0, 1
    campaign = Campaign.create(tmp_path / "first", config)
    run_campaign(campaign, SimulatedMachine.from_config(config, campaign.model.controller))
    config["learning"]["max_trials"] = 2
    copy = shutil.copytree(tmp_path / "first", tmp_path / "second")
    shutil.rmtree(tmp_path / "first" / "cache")
    campaign.reconfigure(config)
    expected = campaign.ask(), campaign.assess(), campaign.linear
    forbid(monkeypatch, tours.Estimator, "__call__")
    (cached := reopened(copy)).reconfigure(config)
    assert torch.equal(cached.ask().feedforward, expected[0].feedforward)
    assert (cached.assess().stages, cached.linear) == (expected[1].stages, expected[2])
