import mujoco_gantry
import numpy as np
import pytest
import torch
from common import learn, preset
from pretend import PretendCuda

from gpsnap_torch import Campaign, InputError, Loop, SimulatedMachine, StateSpace, compare, plan_move, run_campaign
from gpsnap_torch.config import read_config
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.study import random_axis, reference_axis, yardstick


def machine_of(tables):
    config = read_config(tables)
    return SimulatedMachine.from_config(config, build_controller(config.controller, config.sample_time))


def test_the_scored_moves_cover_the_range_within_their_limits():
    tables, seen = reference_axis("cogging"), []
    machine = machine_of(tables)

    def with_cogging(path, move):
        seen.append((path, move))
        x, force = path.position + 5.25e-4 * path.velocity, machine.datasheet(path, move)  # ahead by the delays
        assert np.allclose(force, 12 * move.acceleration + 15 * move.velocity)
        for h, size, phase in [(1, 4, 0.4), (2, 1.5, 2), (3, 0.5, -1.1)]:
            force += size * (1 + 0.15 * (7 * x + h - 1).sin()) * (2 * np.pi * h * x / 0.024 + phase).sin()
        return force + 12 * 5.25e-4 * move.jerk

    score = yardstick(tables, machine, with_cogging)
    assert len(seen) == len(score.positions) == 24
    for group, distance, limits in [(seen[:12], 0.02, [0.25, 6, 400, 5e4]), (seen[12:], 0.06, [0.4, 4, 200, 2e4])]:
        (first, move), last = group[0], group[-1][0]
        assert np.allclose([first.position.min(), last.position.max()], [0, 0.4])
        assert np.allclose([move.position.max(), move.position[-1, 0]], [0.02 + distance, 0.02])
        peaks = np.array([signal.abs().max() for signal in (move.velocity, move.acceleration, move.jerk, move.snap)])
        assert np.allclose(peaks, limits, rtol=0.12)
        assert (peaks <= np.array(limits) * (1 + 1e-9)).all()
    error, reference = score.traces("scheduled")[0]
    assert error.shape == reference.shape
    assert score.rms("scheduled")[0] == pytest.approx(error.square().mean().sqrt())
    assert score.times_below() > 20
    with pytest.raises(InputError, match="use times_below"):
        score.worst_ratio()
    with pytest.raises(InputError, match="leaves the range"):
        yardstick(tables, machine, {}, [0.39])


def test_several_axes_and_a_variable_that_none_changes():
    tables = preset("gantry", plant={"axis": {"viscous": 1.0}, "properties": {"modes": 2}})
    machine = SimulatedMachine.from_config(tables, Campaign.create(None, "gantry").model.controller)
    score = yardstick(tables, machine, {"none": lambda _, move: 0 * move.position}, [[0.0, 5.0], [0.6, 10.0]])
    assert score.errors["none"].shape[::2] == (4, 2)
    assert score.weights[1] == pytest.approx((12.6 / 42) ** 0.5, rel=0.01)
    assert score.times_below("none", "datasheet") > 20


def test_short_moves_run_on_a_nonlinear_machine():
    campaign, machine = learn(preset("beam", plant={"along": "rho"}, learning={"max_trials": 3}))
    comparison = compare(campaign, machine)
    assert machine.stepped
    assert set(comparison.errors) == {"datasheet", "scheduled"}
    assert comparison.errors["scheduled"].shape == (12, len(campaign.reference.position), 1)


def test_compare_keeps_friction_that_was_learned_in_place():
    tables = reference_axis("air")
    del tables["reference"]["along"], tables["plant"]["axis"]
    tables["plant"] |= {"coulomb": 5.0, "modes": []}
    tables["reference"]["longest_trial"] = 3.0
    tables["learning"] = {"basis": ["acceleration", "jerk", "friction"], "max_trials": 2}
    campaign, machine = learn(tables)
    move, comparison = campaign.reference, compare(campaign, machine, [0.2])
    force = campaign.schedule().feedforward([0.2], move) - machine.disturbance(move.position)
    assert torch.allclose(comparison.errors["scheduled"], machine.loop([0.2]).error(move.position, force), atol=1e-12)
    assert comparison.times_below("acceleration only") > 4.5


@pytest.mark.parametrize("devices", [("cpu", "cuda"), ("cuda", "cpu")])
def test_compare_across_devices(devices):
    config = preset("beam", learning={"max_trials": 2}, plant={"coulomb": 1e-5})
    with PretendCuda():
        campaign = Campaign.create(None, config, device=devices[0])
        here, there = (SimulatedMachine.from_config(config, campaign.model.controller.to(name)) for name in devices)
        run_campaign(campaign, there)
        same, mixed = (compare(campaign, machine, [0.1]).norm("scheduled").item() for machine in (here, there))
        stepped = SimulatedMachine.from_config(preset("beam", plant={"along": "rho"}), there.controller)
        assert compare(campaign, stepped, [0.1]).times_below() > 0
    assert mixed == pytest.approx(same)


@pytest.mark.parametrize("seed", range(9))
def test_random_axes_are_sound(seed):
    tables = random_axis(seed)
    machine, plant, travel = machine_of(tables), tables["plant"], tables["positions"]["x"][1]
    assert tables == random_axis(seed)
    assert abs(tables["model"]["mass"] / plant["mass"] - 1) == pytest.approx(0.05)
    hertz = np.geomspace(0.1, 0.5 / tables["sample_time"], 300)
    assert machine.loop(np.linspace(0, travel, 5)[:, None]).sensitivity.frequency_response(hertz).abs().max() < 2.1
    limits = {key: value for key, value in tables["reference"].items() if key != "along"}
    move = plan_move(**limits, sample_time=tables["sample_time"])
    log = machine.run([travel / 2], move.position, plant["mass"] * move.acceleration)
    assert log.force.abs().max() < tables["safety"]["force_limit"]
    assert log.error.abs().max() < 0.5 * limits["distance"]


def test_the_mujoco_gantry_is_the_rigid_body_of_its_inverse_dynamics():
    carried, x, offset = 10 + 3, 0.3, 8 * 0.03 + 5 * 0.08
    yaw = 10.24 + 2.35 + 0.05 + 0.01 + carried * x**2 + 8 * 0.03**2 + 5 * 0.08**2
    mass = np.array([[carried, 0, -offset], [0, 27 + carried, carried * x], [-offset, carried * x, yaw]])
    assert np.allclose(mujoco_gantry.inverse_dynamics(3.0, [[x, 0, 0]] * 3, np.zeros((3, 3)), np.eye(3)), mass)

    gantry, step = mujoco_gantry.MujocoGantry(payload=True), mujoco_gantry.SAMPLE_TIME
    move = plan_move([2e-3, 2e-3, 1e-4], 0.1, [0.1, 0.1, 0.005], 2, 50, step, start=0.0, settle=0.1)
    inverse, drag = np.linalg.inv(mass), np.diag([10, 20, 12.8])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [np.zeros((3, 3)), -inverse @ drag]])
    body = StateSpace(A, np.vstack([np.zeros((3, 3)), inverse]), np.eye(3, 6), np.zeros((3, 3))).discretize(step)
    loop = Loop(body, build_controller(read_config(gantry.config()).controller, step))
    expected = loop.error(move.position, torch.zeros_like(move.position)).numpy()
    error, _ = gantry.run([x, 3.0], move.position.numpy(), 0 * expected, 0)
    assert (abs(error - expected).max(0) < 0.03 * abs(expected).max(0)).all()


@pytest.mark.parametrize("friction", ["creeping", "sticking"])
def test_the_mujoco_gantry_slides_against_its_friction(friction):
    gantry = mujoco_gantry.MujocoGantry(friction)
    move = plan_move([0.05, -0.05, 0], 0.03, 1, 100, 1e4, mujoco_gantry.SAMPLE_TIME, start=0.0)
    _, force = gantry.run([0.0], move.position.numpy(), 0 * move.position.numpy(), 0)
    assert np.allclose(force[2500:3000].mean(0), [5.3, -10.6, 0], atol=0.01)
    assert np.allclose(gantry.rigid_body(move.select([0]), move)[2500], [5.3, -10.6, 0], atol=0.01)
