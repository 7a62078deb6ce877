"""Objects given in Python take the place of their tables entirely."""

import pytest

from gpsnap_torch import Campaign, InputError
from gpsnap_torch.plants import pid_controller

MOVE = {"distance": 0.01, "velocity": 0.1, "acceleration": 2, "jerk": 100, "snap": 1e4, "settle": 0.05}
CASCADE = {"position_gain": 40.0, "velocity_gain": 2000.0, "integral_time": 0.03, "velocity_feedforward": 0.0}
BARE = {"sample_time": 5e-4, "positions": {"x": [0.0, 0.4]}, "reference": MOVE, "model": {"mass": 12.0}}


@pytest.mark.parametrize("table", [CASCADE, {"bandwidth": 20.0, "setpoint": {"acceleration": 5.0}}])
def test_an_unused_controller_table_adds_no_force(tmp_path, table):
    config, controller = BARE | {"controller": table}, pid_controller(12.0, 20.0)
    Campaign.create(tmp_path, config, controller=controller)
    campaign = Campaign.open(tmp_path)
    campaign.reconfigure(config | {"learning": {"max_trials": 5}})
    assert (campaign.config.controller, campaign.config.learning.max_trials) == (None, 5)
    force = campaign.ask().feedforward
    assert force.equal(Campaign.create(None, BARE, controller=controller).ask().feedforward)
    assert force.max().item() == pytest.approx(12 * campaign.reference.acceleration.max().item(), rel=0.03)


def test_a_table_that_is_used_cannot_be_dropped():
    with pytest.raises(InputError, match="cannot change"):
        Campaign.create(None, BARE | {"controller": {"bandwidth": 20.0}}).reconfigure(BARE)
