"""Campaigns whose trials are tours."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from mujoco_gantry import MujocoGantry
from tours import begin, scores

from gpsnap_torch import Campaign, InputError, Schedule, SuspectTraceError, plan_move, run_campaign
from gpsnap_torch.cli.exchange import tell_logs
from gpsnap_torch.motion.reference import stacked, unstacked
from gpsnap_torch.study import reference_axis, yardstick

FIXTURES = Path(__file__).parents[1] / "fixtures"


def small(name="stage", **changes):
    """A reference axis over a quarter of its travel, at 2 kHz, in tours of 3 s."""
    config = reference_axis(name) | {"sample_time": 5e-4, "positions": {"x": [0.1, 0.2]}}
    config["reference"]["longest_trial"] = 3.0
    return config | {table: config.get(table, {}) | keys for table, keys in changes.items()}


def learned(config, trials):
    campaign, machine = begin(config, trials)
    while trial := campaign.ask():
        campaign.tell(trial, machine(trial))  # with every guard on
    return campaign, machine


def rms(result):
    return result.error[result.run_in :].square().mean().sqrt().item()


@pytest.fixture(scope="module")
def stage():
    return learned(small(), 3)


@pytest.mark.parametrize(
    ("name", "trials", "times"),
    [("air", 2, 100), ("cogging", 2, 100), pytest.param("stage", 3, 20, marks=pytest.mark.slow)],
)
def test_the_reference_axes(name, trials, times):
    found = scores(reference_axis(name), [trials])
    assert found[str(trials)] > times
    assert found["periods"] == pytest.approx(found["true_periods"], rel=1e-3)


@pytest.mark.slow
def test_the_gantry_in_mujoco_is_learned_with_friction_that_sticks():
    gantry = MujocoGantry("sticking")
    config = gantry.config()
    campaign = Campaign.create(None, config | {"learning": config["learning"] | {"max_trials": 3}})
    run_campaign(campaign, gantry)
    first, *_, last = (result.error[len(result.error) // 3 :].square().mean().sqrt() for result in campaign.results)
    assert last < first / 100  # once the integrator has forgotten the start
    assert [bool(axis.friction) for axis in campaign.schedule().drive.forces] == [True, True, False]


def test_tours_keep_to_the_range_and_differ(stage):
    results = stage[0].results
    for result in results:
        path = result.position + result.reference.position
        assert 0.1 <= path.min() < 0.1001 and 0.1999 < path.max() <= 0.2 and len(path) <= 6000
    assert len({len(result.error) for result in results}) > 1


def test_the_assessment_says_what_each_term_earns(stage):
    found = stage[0].assess()
    constant, _, cogging, whole = (errors[0] for errors in found.stages.values())
    assert whole <= cogging < constant / 10 and not found.warnings and not stage[0].linear
    assert 0.3 < whole / rms(stage[0].results[-1]) < 2


@pytest.mark.slow
def test_a_campaign_stops_only_once_a_tour_has_confirmed_the_prediction():
    campaign, _ = learned(small("cogging", learning={"min_gain": 0.2}), 8)
    assert campaign.finished == "further trials would gain too little"
    assert rms(campaign.results[-1]) < 3 * campaign.assess().stages["with scheduling"][0]


def test_a_saved_schedule_gives_the_same_force_and_a_move_follows_its_position(stage, tmp_path):
    schedule = stage[0].schedule()
    schedule.save(tmp_path / "schedule.json")
    move, path = (plan_move(-0.05, 0.2, 3, 200, 2e4, 5e-4, origin=origin) for origin in (0.0, 0.18))
    force = schedule.feedforward_along(path, move)
    assert torch.equal(Schedule.load(tmp_path / "schedule.json").feedforward_along(path, move), force)
    assert torch.allclose(schedule.feedforward([[0.18], [0.16]], move)[0], force, atol=1e-9)
    beyond = plan_move(5.0, 0.2, 3, 200, 2e4, 5e-4)
    assert schedule.feedforward_along(beyond, beyond).abs().max() < 1.5 * force.abs().max()


def test_the_whole_force_has_the_right_gradient(stage):
    schedule = stage[0].schedule()
    signals = stacked(plan_move(0.03, 0.2, 3, 200, 2e4, 5e-4))[:, 20:400:70]
    given = signals.new_tensor([0.13]).requires_grad_(), signals.requires_grad_()
    assert torch.autograd.gradcheck(lambda start, x: schedule.feedforward(start, unstacked(x, 5e-4)), given, eps=1e-7)


def test_the_schedule_of_a_better_tour_is_kept_until_a_new_one_has_done_as_well(stage):
    campaign, machine = begin(small(), 5)
    move, schedules = plan_move(0.05, 0.2, 3, 200, 2e4, 5e-4, origin=0.12), []
    for share in (1.0, 1.0, 1.0, 0.9):
        trial = campaign.ask()
        log = machine.run(trial.position, trial.reference, share * trial.feedforward, seed=trial.number)
        campaign.tell(trial, log.error, accept=True)
        schedules.append(campaign.schedule().feedforward_along(move, move))
    assert schedules[3].equal(schedules[1]) and not schedules[2].equal(schedules[1])
    assert "the one that tour 3 ran with" in str(campaign.assess().findings[-1])


def test_a_force_at_the_limit_is_not_fitted():
    config = small("air", safety={"force_limit": 75.0})
    config["plant"]["axis"] |= {"saturation": 75.0, "viscous": 250.0}  # of which the model knows nothing
    campaign, machine = begin(config, 1)
    log = machine.run((trial := campaign.ask()).position, trial.reference, trial.feedforward)
    campaign.tell(trial, log.error, accept=True)
    assert (log.force.abs() == 75).sum() > 20
    assert campaign.schedule().predict(0.15).mean[:2].tolist() == pytest.approx([250, 12.15], rel=0.01)


def test_a_reopened_campaign_asks_the_same_tour(stage, tmp_path):
    campaign = Campaign.create(tmp_path, stage[0].config)
    campaign.tell(trial := campaign.ask(), stage[1](trial))
    assert torch.equal(Campaign.open(tmp_path).ask().feedforward, stage[0].results[1].feedforward)


@pytest.mark.parametrize(("version", "period"), [(2, 0.024), (3, 0.016)])
def test_what_a_release_stored_opens_and_goes_on(version, period, tmp_path):
    stored = FIXTURES / f"format_{version}"
    expected = json.loads((stored / "expected.json").read_text())
    move = plan_move(0.03, 0.2, 3, 200, 2e4, 1e-3, origin=0.12)
    force = Schedule.load(stored / "schedule.json").feedforward_along(move, move)
    assert force[::10, 0].tolist() == pytest.approx(expected["force"], abs=1e-6)
    shutil.copy(stored / "campaign.sqlite", tmp_path)
    campaign = Campaign.open(tmp_path)
    assert [rms(result) for result in campaign.results] == pytest.approx(expected["rms"])
    assert campaign.ask().feedforward.abs().sum().item() == pytest.approx(expected["waiting"])
    assert campaign.schedule().drive.forces[0].cogging.periods[0] == pytest.approx(period, rel=0.02)


def test_a_stored_schedule_of_a_belt_gives_its_force():
    stored, move = FIXTURES / "format_3", plan_move(0.03, 0.2, 3, 200, 2e4, 1e-3, origin=0.12)
    force = Schedule.load(stored / "belt.json").feedforward_along(move, move)
    assert force[::10, 0].tolist() == pytest.approx(
        json.loads((stored / "expected.json").read_text())["belt"], abs=1e-6
    )


@pytest.mark.slow
def test_a_range_too_long_for_one_tour_is_covered_in_parts():
    campaign, _ = learned(small("cogging", positions={"x": [0.0, 0.4]}), 4)
    assert np.ptp(campaign.results[0].reference.position.numpy()) < 0.25
    assert not campaign.schedule().predict([0.0, 0.4]).outside.any()
    assert rms(campaign.results[-1]) < rms(campaign.results[0]) / 100


def test_a_payload_is_chosen_trial_by_trial():
    config = small("air", positions={"payload": [0.0, 6.0]})
    campaign = Campaign.create(None, config | {"learning": config["learning"] | {"max_trials": 4}})

    def machine(trial):
        return begin(config | {"plant": config["plant"] | {"mass": 9 + trial.position[1].item()}}, 1)[1](trial)

    run_campaign(campaign, machine)
    assert [result.position[1].item() for result in campaign.results[:2]] == [0.0, 6.0]
    assert len({result.position[1].item() for result in campaign.results}) == 4
    assert campaign.schedule().predict([[0.15, 1.0], [0.12, 5.0]]).mean[:, 1].tolist() == pytest.approx(
        [10, 14], rel=1e-3
    )


def test_friction_alone_is_learned_by_tours_in_place():
    config = small(reference={"along": None}, plant={"along": "x"}, placement={"allowed": [0.15]})
    config["learning"]["basis"].remove("cogging")
    config["plant"]["axis"] |= {"cogging": []}
    campaign, _ = learned(config, 2)
    assert all(result.reference.position.abs().max() <= 0.02 for result in campaign.results)
    assert rms(campaign.results[1]) < rms(campaign.results[0]) / 10


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_cascade_with_and_without_its_own_velocity_feedforward(share):
    cascade = {"position_gain": 40.0, "velocity_gain": 900.0, "integral_time": 0.08, "velocity_feedforward": share}
    campaign, _ = learned(
        small("cogging") | {"controller": cascade | {"velocity_filter": {"frequency": 90.0}}, "safety": {}}, 2
    )
    assert rms(campaign.results[1]) < rms(campaign.results[0]) / 30


def test_a_period_that_is_given_is_kept_and_its_harmonics_are_found():
    campaign, _ = learned(small("cogging", learning={"periods": [0.024]}), 2)
    assert campaign.schedule().drive.forces[0].cogging.periods == pytest.approx([0.024, 0.012, 0.008], rel=1e-12)
    assert rms(campaign.results[1]) < rms(campaign.results[0]) / 50


def test_a_tour_without_its_feedforward_or_from_elsewhere_is_warned_of(tmp_path, capsys):
    config = small(log={"reference": "r", "position": "y"})
    campaign, machine = begin(config, 2)
    for shift, share in [(0.0, 1.0), (0.012, 0.0)]:
        trial = campaign.ask()
        log = machine.run(trial.position, trial.reference, share * trial.feedforward)
        columns = torch.cat([log.position + log.error, log.position], 1) + shift
        np.savetxt(tmp_path / "log.csv", columns, delimiter=",", header="r,y", comments="")
        tell_logs(campaign, trial, [tmp_path / "log.csv"], campaign.config.log, accept=True)
        assert ("play it from its start" in capsys.readouterr().err) == bool(shift)
    (warning,) = campaign.assess().warnings
    assert "without its feedforward" in warning


def test_a_force_limit_slows_the_tour_down():
    campaign, _ = learned(small(safety={"force_limit": 50.0}), 3)  # the mass alone takes 72 N at the limits
    assert all(25 < result.feedforward.abs().max() <= 50 for result in campaign.results)
    assert rms(campaign.results[2]) < rms(campaign.results[0]) / 10


def test_tours_without_cogging_in_the_basis_are_told_about_it_only_if_it_is_there():
    basis = {"basis": ["velocity", "acceleration", "jerk", "snap"]}
    (warning,) = learned(small("cogging", learning=basis), 1)[0].assess().warnings
    assert "no better than constant gains" in warning and '"cogging" in learning.basis' in warning
    campaign, machine = learned(small("floor", learning=basis), 2)
    assert "cogging" not in str(campaign.assess().warnings) and campaign.linear
    assert yardstick(small("floor"), machine, campaign.schedule().feedforward_along, [0.13]).times_below() > 10


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"positions": {"x": [0.1, 0.11]}}, "too short for a move of 0.02"),
        ({"reference": {"along": None}}, "needs `along`"),
        ({"reference": {"along": "X1"}}, r"not in \[positions\]"),
        ({"reference": {"along": ["x", ""]}}, "an entry for each"),
        ({"reference": {"longest_trial": 0.5}}, "a tour needs"),
        ({"reference": {"longest_trial": 5000.0}}, "at most 2,000,000"),
        ({"learning": {"method": "paper"}}, "repeats one move"),
        ({"learning": {"periods": [[0.02], [0.03]]}}, "a list for each"),
        ({"learning": {"basis": ["cogging", "friction"]}}, "basis"),
    ],
)
def test_a_configuration_that_cannot_tour_leaves_nothing_behind(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        Campaign.create(tmp_path / "new", small(**changes))
    assert not (tmp_path / "new").exists()


def test_a_bad_log_of_a_tour_changes_nothing():
    campaign, machine = begin(small(), 2)
    error = machine(trial := campaign.ask())
    level = 0.5 * error.abs().max()
    for trace, kind, words in [
        (error[:-100], InputError, "cut short"),
        (-error, SuspectTraceError, "wrong sign"),
        (1e3 * error, SuspectTraceError, "wildly off"),
        (error.clamp(-level, level), SuspectTraceError, "saturated"),
    ]:
        with pytest.raises(kind, match=words):
            campaign.tell(trial, trace)
    assert not campaign.results and torch.equal(campaign.ask().reference, trial.reference)


@pytest.mark.parametrize("sign", [1, -1])
def test_without_friction_the_second_tour_shows_a_wrong_sign(sign):
    """The model has the true mass, so the first error comes from the delay alone, and opposes the velocity."""
    campaign, machine = begin(small("air", model={"mass": 12.0}), 2)
    campaign.tell(trial := campaign.ask(), sign * machine(trial))
    with pytest.raises(SuspectTraceError, match="wrong sign") if sign < 0 else nullcontext():
        campaign.tell(trial := campaign.ask(), sign * machine(trial))


def test_an_axis_that_stands_in_friction_is_not_saturated():
    config = small(controller={"kp": 2e4, "ki": 0.0, "kd": 600.0}, plant={"noise": 0.0})
    config["plant"]["axis"] |= {"friction": {"law": "stick_slip", "sliding": 6.0}, "cogging": []}
    campaign, machine = begin(config, 2)
    while trial := campaign.ask():
        log = machine.run(trial.position, trial.reference, trial.feedforward)
        campaign.tell(trial, log.error, force=log.force)
    assert (campaign.results[0].error.diff(dim=0) == 0).sum() > 200


def test_a_users_own_term_may_still_be_called_friction():
    config = small("air", reference={"along": None}, learning={"basis": ["acceleration", "friction"]})
    campaign = Campaign.create(None, config, terms={"friction": lambda move: (move.velocity / 0.01).tanh()})
    assert campaign.basis.names == ("acceleration", "friction")
    assert torch.equal(campaign.ask().reference, campaign.reference.position)
