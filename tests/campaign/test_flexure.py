"""A piezo stage on a flexure, under an integrator: the spring takes nearly all of the force."""

import numpy as np
import pytest
import torch

from gpsnap_torch import Campaign, InputError, SimulatedMachine, StateSpace, run_campaign
from gpsnap_torch.io import write_report

MASS, DAMPING, STEP = 0.045, 110.0, 1.5625e-4
CONFIG = {
    "sample_time": STEP,
    "positions": {"x": [0.0, 1e-4]},
    "reference": {"distance": 1e-6, "velocity": 2e-4, "acceleration": 0.1, "jerk": 100, "snap": 2e5, "settle": 0.05},
    "controller": {"numerator": [3.9e7], "denominator": [1.0, 0.0]},
    "model": {"numerator": [1.0], "denominator": [0.05, 100.0, 6e5]},
}


def stiffness(x):
    return 6.25e5 * (1 + 0.1 * (x / 1e-4) ** 2)


def plant(x):
    k = stiffness(x.item())
    return StateSpace([[0, 1e3], [-k / MASS / 1e3, -DAMPING / MASS]], [[0], [1e-3 / MASS]], [[1, 0]], [[0]])


def test_without_the_spring_the_remedy_is_named():
    with pytest.raises(InputError, match='add "position"'):
        Campaign.create(None, CONFIG)


def test_the_stiffness_is_learned_over_position(tmp_path):
    learning = {"basis": ["position", "velocity", "acceleration"], "max_trials": 7}
    campaign = Campaign.create(None, CONFIG | {"learning": learning})
    run_campaign(campaign, SimulatedMachine(plant, campaign.model.controller, noise=1e-11))
    x = torch.linspace(0, 1e-4, 7, dtype=torch.float64)
    k, c, m = campaign.schedule().predict(x).mean.T
    # The hold delays the force by half a sample, so the feedforward is that much ahead.
    assert np.allclose(k, stiffness(x), rtol=2e-3)
    assert np.allclose(c, DAMPING + stiffness(x) * STEP / 2, rtol=0.02)
    assert np.allclose(m, MASS + DAMPING * STEP / 2 + stiffness(x) * STEP**2 / 6, rtol=0.15)
    write_report(tmp_path / "r.html", campaign)
    assert "position (N/m)" in (tmp_path / "r.html").read_text(encoding="utf-8")
