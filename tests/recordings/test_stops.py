"""What is learned from bursts and stops, on simulated drive trains."""

import pytest

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.config import read_config
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.study import random_drive


def toured(seed, count):
    """The configuration, the machine, and the schedule after each tour."""
    config, schedules = random_drive(seed), []
    campaign = Campaign.create(None, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for _ in range(count):
        trial = campaign.ask()
        campaign.tell(trial, machine(trial))
        schedules.append(campaign.schedule())
    return config, machine, schedules


def test_the_blows_of_backlash_hide_no_cogging():
    config, _, schedules = toured(5, 2)  # a dual loop, whose cogging is a tenth of the force of each blow
    true = [wave["period"] / wave.get("harmonic", 1) for wave in config["plant"]["axis"]["cogging"]]
    assert sorted(schedules[-1].drive.forces[0].cogging.periods) == pytest.approx(sorted(true), rel=5e-3)


def test_a_belt_learns_to_stop_on_its_target():
    config, machine, (in_the_force, *_, in_the_error) = toured(1, 4)
    path, move = random_job(read_config(config), machine.along, 0)
    resting = (move.velocity[:, 0] == 0) & (move.time > move.time[-1] / 4)
    before, after = (
        machine.run(path.position[0], move.position, schedule.feedforward_along(path, move)).error[resting].norm()
        for schedule in (in_the_force, in_the_error)
    )
    assert after < before / 2


def test_the_blows_of_backlash_hide_no_friction():
    assert all(schedule.drive.forces[0].friction for schedule in toured(23, 4)[2])


def test_a_pulley_that_turns_five_times_over_the_travel():
    config, _, (schedule,) = toured(1816, 1)
    period = config["plant"]["axis"]["cogging"][0]["period"]
    assert schedule.drive.forces[0].cogging.periods[0] == pytest.approx(period, rel=0.03)
