"""An arm that swings through two radians, and whose drive is commanded in amperes."""

import math

import pytest

from gpsnap_torch import Campaign, SimulatedMachine, run_campaign
from gpsnap_torch.io import export
from gpsnap_torch.terms.cogging import Gravity

CONFIG = {
    "sample_time": 1e-3,
    "positions": {"x": [-0.5, 1.5]},
    "reference": {"along": "x", "distance": 0.4, "velocity": 3.0, "acceleration": 30.0, "jerk": 1e3, "snap": 1e5},
    "controller": {"bandwidth": 15.0},
    "model": {"mass": 0.2},
    "plant": {"mass": 0.18, "noise": 1e-6, "axis": {"cogging": [{"amplitude": 3.5, "period": math.tau}]}},
    "learning": {"basis": ["velocity", "acceleration", "cogging"], "max_trials": 1},
    "units": {"x": "rad", "force": "A"},
}


def test_gravity_is_learned_under_its_name_and_in_the_unit_of_the_drive(tmp_path):
    campaign = Campaign.create(None, CONFIG | {"reference": CONFIG["reference"] | {"longest_trial": 4.0}})
    run_campaign(campaign, SimulatedMachine.from_config(CONFIG, campaign.model.controller))
    schedule = campaign.schedule()
    (forces,) = schedule.drive.forces
    assert forces.only(Gravity).coefficients(schedule.positions)[0].norm().item() == pytest.approx(3.5, rel=0.02)
    assert any("leave out the gravity" in warning for warning in export(schedule).warnings)
    assert not forces.cogging.periods
    export(campaign, tmp_path / "gains.csv", gains=1)
    assert "acceleration [A/(rad/s^2)]" in (tmp_path / "gains.csv").read_text(encoding="utf-8")
