"""What is learned from bursts and stops, on simulated drive trains."""

import pytest
import torch
from logged_moves import machine_of, record

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.config import read_config
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.reading import Layout
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.study import TunedDrive, random_drive
from gpsnap_torch.terms.cogging import Offset


def toured(seed, count, kind=None, **reference):
    """The configuration, the machine, and the schedule after each tour."""
    config, schedules = random_drive(seed, kind), []
    config["reference"] |= reference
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


def test_where_friction_sticks_an_untested_schedule_is_trusted_only_after_a_clear_gain():
    config = random_drive(4)
    campaign, schedules, errors = Campaign.create(None, config), [], []
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for share in (1.0, 1.0, None):  # the third tour is told an error as large as the second's
        error = machine(trial := campaign.ask())
        size = error[len(error) // 3 :].square().mean().sqrt()
        errors.append(size if share else 1.1 * errors[-1])
        campaign.tell(trial, error * errors[-1] / size, accept=True)
        schedules.append(campaign.schedule())
    assert schedules[2].values.equal(schedules[0].values) and "tour 2 ran with" in str(campaign.assess().findings[-1])


def test_a_joint_of_a_fortieth_of_the_travel():
    config, _, schedules = toured(1901, 2, "joint", longest_trial=6.0)
    (joint,), forces = config["plant"]["axis"]["joints"], schedules[-1].drive.forces[0].only(Offset)
    before, at, after = forces.at_standstill(
        joint["position"] + joint["length"] * torch.tensor([[-1.0], [0], [1]]).double()
    )
    assert at - (before + after) / 2 == pytest.approx(joint["amplitude"], rel=0.3)


def test_a_spring_takes_the_droop_of_a_voice_coil():
    config, machine, (schedule,) = toured(1, 1, "voice_coil", longest_trial=2.0)
    assert TunedDrive(config, machine).times_below(schedule.feedforward_along) > 20


def test_a_log_of_a_dual_loop_that_sticks_shows_its_loop_without_the_motor():
    config = read_config(tables := random_drive(8))
    machine, (path, _) = machine_of(tables), random_job(config, [0], 800)
    log = record(machine, path, machine.datasheet)
    (closed,) = take_in([log], Layout(["position"], ["force"], ["setpoint"], ["feedforward"]), [])
    cascade, (keys,) = tables["controller"], closed.controller()
    integral = cascade["position_gain"] * cascade["velocity_gain"] / cascade["integral_time"]
    assert closed.loop and keys["ki"] == pytest.approx(integral, rel=0.05)


def test_a_constant_force_that_an_integrator_hides_stays_zero():
    *_, schedule = toured(2200, 3, "rotary_table")[2]
    assert not schedule.drive.forces[0].only(Offset).coefficients.weights[0].any()


def test_a_pulley_that_turns_five_times_over_the_travel():
    config, _, (schedule,) = toured(1816, 1)
    period = config["plant"]["axis"]["cogging"][0]["period"]
    assert schedule.drive.forces[0].cogging.periods[0] == pytest.approx(period, rel=0.03)
