"""Fits that are skipped, restored or read from the first release."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

from gpsnap_torch import Schedule
from gpsnap_torch.gp import refits
from gpsnap_torch.gp.designs import design
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.schedule.file import Setup

RELEASE = Path(__file__).with_name("release_1")  # schedules that 1.0.0 saved, and what it predicted with them
RELEASED = json.loads((RELEASE / "predictions.json").read_text())
UNIT = torch.tensor([[0.0, 1.0]], dtype=torch.float64)
SETUP, AT = Setup(("a", "b"), ("x",), UNIT, "rbf", "auto", (), None), np.linspace(0, 1, 9)


def visited(bump=0.0):
    """Fourteen positions in a campaign's order, of which the thirteenth is off by `bump`."""
    x = design("sobol", 14, UNIT[:, 0])
    values = torch.cat([(5 * x).sin(), (7 * x).cos()], -1)
    values[12] += bump
    eye = torch.eye(2, dtype=x.dtype).expand(14, 2, 2)
    return Observations(x, values, 1e-6 * eye, eye * (1 + x[..., None]), (-(x - x.T).square()).exp())


@pytest.fixture
def forget(monkeypatch):
    return lambda: monkeypatch.setattr(refits, "_states", type(refits._states)())


@pytest.mark.parametrize(("bump", "counts"), [(0.0, [10, 12, 12, 12]), (0.3, [10, 12, 13])])
def test_a_position_refits_only_at_a_milestone_or_a_surprise(bump, counts, forget):
    data = visited(bump)
    grown = [Schedule(data.first(points), SETUP) for points in range(11, 15)]
    assert [schedule.state()["points"] for schedule in grown][: len(counts)] == counts
    forget()
    reopened = Schedule(data, SETUP)
    assert reopened.state() == grown[-1].state()
    assert torch.equal(reopened.predict(AT).std, grown[-1].predict(AT).std)
    assert torch.equal(reopened.suggest(), grown[-1].suggest())


def test_a_restored_or_remembered_fit_is_not_repeated(forget, monkeypatch):
    data = visited()
    expected = Schedule(data, SETUP)
    state, kept = json.loads(json.dumps([expected.state(), refits.remembered()]))
    forget()
    monkeypatch.setattr("gpsnap_torch.gp.model.maximise", lambda *_: pytest.fail("it was fitted again"))
    restored = Schedule(data, SETUP, state)
    refits.remember(kept)
    for schedule in (restored, Schedule(data, SETUP)):
        assert torch.equal(schedule.predict(AT).mean, expected.predict(AT).mean)
        assert torch.equal(schedule.tracking_error(AT)[0], expected.tracking_error(AT)[0])


def test_what_is_remembered_serves_no_other_data():
    data = visited().first(3)
    Schedule(data, SETUP)
    doubled = Observations(data.positions, 2 * data.values, 4 * data.covariance, data.metric, data.overlap)
    assert np.allclose(Schedule(doubled, SETUP).predict(AT).std, 2 * Schedule(data, SETUP).predict(AT).std)


@pytest.mark.parametrize("name", RELEASED)
def test_a_schedule_of_the_first_release_predicts_the_same(name):
    schedule = Schedule.load(RELEASE / f"{name}.json", kernel=ScaleKernel(MaternKernel()) if name == "own" else None)
    then = RELEASED[name]
    now = schedule.predict(then["positions"])
    assert np.allclose(now.mean, then["mean"], rtol=1e-9, atol=0)
    assert np.allclose(now.std, then["std"], rtol=1e-6, atol=0)
    assert np.allclose(schedule.suggest(2), then["next"])
    if "tracking_error" in then:
        assert np.allclose(torch.stack(schedule.tracking_error(then["positions"])), then["tracking_error"], atol=0)
