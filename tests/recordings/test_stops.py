"""What is learned from bursts and stops, on simulated drive trains."""

from dataclasses import replace

import pytest
import torch
from logged_moves import machine_of, record

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.config import read_config
from gpsnap_torch.config.controller import Controller
from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.reading import Layout
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.simulation.tuned_drive import random_job
from gpsnap_torch.study import TunedDrive, random_drive
from gpsnap_torch.terms.cogging import Offset
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.train import Train


def toured(seed, count, kind=None, without="", **reference):
    """The configuration, the machine, and the schedule after each tour."""
    config, schedules = random_drive(seed, kind), []
    config["reference"] |= reference
    config["learning"]["basis"] = [name for name in config["learning"]["basis"] if name != without]
    campaign = Campaign.create(None, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for _ in range(count):
        trial = campaign.ask()
        campaign.tell(trial, machine(trial))
        schedules.append(campaign.schedule())
    return config, machine, schedules


def taken_in(tables, job):
    """A log of that random job with the datasheet's feedforward, with the loop that it shows."""
    machine, (path, _) = machine_of(tables), random_job(read_config(tables), [0], job)
    log = record(machine, path, machine.datasheet)
    (closed,) = take_in([log], Layout(["position"], ["force"], ["setpoint"], ["feedforward"]), [])
    return closed


@pytest.mark.slow
def test_the_blows_of_backlash_hide_no_cogging():
    config, _, schedules = toured(5, 2)  # a dual loop, whose cogging is a tenth of the force of each blow
    true = [wave["period"] / wave.get("harmonic", 1) for wave in config["plant"]["axis"]["cogging"]]
    assert sorted(schedules[-1].drive.forces[0].cogging.periods) == pytest.approx(sorted(true), rel=5e-3)


@pytest.mark.slow
def test_a_harmonic_that_passes_at_the_mode_is_found():
    config, _, schedules = toured(5076, 2)
    found = schedules[-1].drive.forces[0].cogging.periods
    for wave in config["plant"]["axis"]["cogging"]:
        assert pytest.approx(wave["period"] / wave.get("harmonic", 1), rel=5e-3) in list(found)


def test_a_belt_that_sticks_learns_to_stop_on_its_target_and_keeps_the_signals_that_work():
    config, machine, schedules = toured(3007, 4, without="backlash")  # so by the measured error alone
    tuned = TunedDrive(config, machine)
    scores = [tuned.times_below(schedule.feedforward_along) for schedule in schedules]
    assert scores[0] < 3 and min(scores[1:]) > 4 and scores[-1] > 7
    first, last = ([term for term in s.drive.forces[0].terms if term.on_setpoint] for s in schedules[::3])
    assert first == last


def test_a_belt_that_sticks_and_has_backlash_crosses_its_gap_in_time():
    config, machine, schedules = toured(5050, 4)  # without the model of its motor, it does worse than a tuned drive
    tuned = TunedDrive(config, machine)
    assert all(tuned.times_below(schedule.feedforward_along) > 3 for schedule in schedules[1::2])
    first, second, *later = (schedule.drive.forces[0].of_kind(Train) for schedule in schedules)
    assert first != second and later == [second, second]  # so that the steps on the error add up


@pytest.mark.slow
def test_the_blows_of_backlash_hide_no_friction():
    assert all(schedule.drive.forces[0].friction for schedule in toured(23, 4)[2])


@pytest.mark.slow
def test_a_step_that_leads_astray_leaves_the_schedule_of_the_best_tour(monkeypatch):
    monkeypatch.setattr("gpsnap_torch.learning.recordings.survey.fit_train", lambda *_, **__: None)  # as if none fitted
    config, machine, schedules = toured(5015, 5)  # each stop overshoots more, while the tours' own RMS falls
    assert schedules[-1].values.equal(schedules[1].values) and not schedules[2].values.equal(schedules[1].values)
    assert TunedDrive(config, machine).times_below(schedules[-1].feedforward_along) > 1.5


@pytest.mark.slow
def test_gentle_stops_do_not_spoil_the_brisk_ones_of_a_belt():
    config, machine, schedules = toured(4021, 2)
    assert TunedDrive(config, machine).times_below(schedules[-1].feedforward_along) > 10


@pytest.mark.slow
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
    closed = taken_in(tables := random_drive(8), 800)
    cascade, (keys,) = tables["controller"], closed.controller()
    integral = cascade["position_gain"] * cascade["velocity_gain"] / cascade["integral_time"]
    assert closed.loop and keys["ki"] == pytest.approx(integral, rel=0.05)
    (table,) = replace(closed, named=False).controller()
    found = build_controller([Controller(**table)], tables["sample_time"]).impulse_response(400).cumsum(0)
    assert found[100:] == pytest.approx(closed.loop.controller.impulse_response(400).cumsum(0)[100:], rel=0.02)


def test_the_lead_of_a_motor_that_was_not_logged_is_no_disturbance():
    closed = taken_in(random_drive(4010), 401000)
    (drive,) = closed.drives
    assert drive.source == "disturbance" and not drive.disturbance.any()  # the backlash's blows look like steps


def test_a_dual_loop_keeps_its_terms_from_log_to_log_unless_they_change():
    machine, config = machine_of(tables := random_drive(5093)), read_config(tables)
    first = record(machine, random_job(config, [0], 0)[0], lambda path, move: 0.8 * machine.datasheet(path, move))
    second = record(machine, path := random_job(config, [0], 1)[0], machine.datasheet)
    own = second | {"feedforward": second["feedforward"] - 200 * path.acceleration[:, 0].numpy()}
    layout = Layout(["position"], ["force"], ["setpoint"], ["feedforward"])
    before, same, changed = (closed.drives[0].terms for closed in take_in([first, second, own], layout, []))
    assert same == before and changed["acceleration"] - before.get("acceleration", 0) == pytest.approx(200, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5085, 5121], ids=["wide gap", "stiff screw"])
def test_the_blows_on_a_screw_are_found_among_the_wrong_minima(seed):
    config, _, schedules = toured(seed, 2)
    (load,) = schedules[-1].drive.forces[0].of_kind(Load)
    assert load.parts[0].gap == pytest.approx(config["plant"]["axis"]["load"]["backlash"], rel=0.15)


def test_a_period_whose_ripple_outweighs_its_cogging():
    config, machine, (schedule,) = toured(5095, 1)
    period = config["plant"]["axis"]["cogging"][0]["period"]
    assert max(schedule.drive.forces[0].cogging.periods) == pytest.approx(period, rel=0.02)
    assert TunedDrive(config, machine).times_below(schedule.feedforward_along) > 3


@pytest.mark.slow
def test_a_constant_force_that_an_integrator_hides_stays_zero():
    *_, schedule = toured(2200, 3, "rotary_table")[2]
    assert not schedule.drive.forces[0].only(Offset).coefficients.weights[0].any()


def test_a_pulley_that_turns_five_times_over_the_travel():
    config, _, (schedule,) = toured(1816, 1)
    period = config["plant"]["axis"]["cogging"][0]["period"]
    assert schedule.drive.forces[0].cogging.periods[0] == pytest.approx(period, rel=0.03)
