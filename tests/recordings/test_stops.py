"""What is learned from bursts and stops, on simulated drive trains."""

import pytest

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.study import random_drive


def toured(seed, count):
    config = random_drive(seed)
    campaign = Campaign.create(None, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for _ in range(count):
        trial = campaign.ask()
        campaign.tell(trial, machine(trial))
    return config, campaign


def test_the_blows_of_backlash_hide_no_cogging():
    config, campaign = toured(5, 2)  # a dual loop, whose cogging is a tenth of the force of each blow
    true = [wave["period"] / wave.get("harmonic", 1) for wave in config["plant"]["axis"]["cogging"]]
    assert sorted(campaign.schedule().drive.forces[0].cogging.periods) == pytest.approx(sorted(true), rel=5e-3)


def test_a_belt_learns_to_stop_on_its_target():
    def at_stops(result):
        """The RMS error just before each start."""
        speed = result.reference.velocity[result.run_in :, 0]
        return result.error[result.run_in : -1, 0][(speed[:-1] == 0) & (speed[1:] != 0)].square().mean().sqrt()

    _, in_the_force, _, in_the_error = toured(1, 4)[1].results
    assert at_stops(in_the_error) < at_stops(in_the_force) / 4
