"""Loads on springs, backlash, dual loops, joints and varying inertia, against an ODE solver and closed forms."""

import math

import numpy as np
import pytest
import torch
from logged_moves import machine_of
from scipy.integrate import solve_ivp

from gpsnap_torch import InputError, SimulatedMachine, plan_move
from gpsnap_torch.plants import pid_controller
from gpsnap_torch.study import random_drive

STEP, MOTOR, LOAD, SPRING = 2.5e-4, 40.0, 60.0, 1e7
DAMPER = 2 * 0.05 * math.sqrt(SPRING * LOAD)
CASCADE = {"position_gain": 25.0, "velocity_gain": 1.2e4, "integral_time": 0.04, "velocity_feedforward": 1.0}
OUT = plan_move(5e-4, 0.1, 3, 300, 5e4, STEP, lead_in=0.002, settle=0.005)
THERE_AND_BACK = torch.cat([OUT.position, 5e-4 - OUT.position])


def train(sensor="motor", axis=(), controller=CASCADE, **load):
    load = {"mass": LOAD, "stiffness": SPRING, "sensor": sensor} | load
    plant = {"mass": MOTOR, "along": "x", "axis": {"load": load, **dict(axis)}}
    return {"sample_time": STEP, "positions": {"x": [0.0, 1.0]}, "controller": controller, "plant": plant}


def held(slope, state, commands, step=STEP, **options):
    """The states at each sample, while each of `commands` is held for one."""
    states = [np.array(state, float)]
    for command in commands[:-1]:
        states.append(solve_ivp(slope, (0, step), states[-1], args=(command,), **options).y[:, -1])
    return np.array(states)


@pytest.mark.parametrize("backlash", [0.0, 1e-5])
def test_a_load_with_friction_and_backlash_agrees_with_an_ode_solver(backlash):
    friction = {"sliding": 20.0, "presliding": 1e-5, "damping": 0.0}
    tables = train("dual", {"viscous": 80.0}, softening=1.5, backlash=backlash, friction=friction, viscous=50.0)
    log = machine_of(tables).run([0.4], THERE_AND_BACK)

    def slope(_, state, command):
        motor, speed, load, v, drag, play = state
        stiffness, twist = SPRING / (1 + 1.5 * load), motor - load - play
        crossing = speed - v + stiffness * twist / DAMPER  # as fast as leaves no force, unless a flank stops it
        crossing *= not (abs(play) >= backlash / 2 and crossing * play >= 0)
        pull = stiffness * twist + DAMPER * (speed - v - crossing)
        rubbing = 20 / 1e-5 * (v - abs(v) * drag / 20)
        return [speed, (command - pull - 80 * speed) / MOTOR, v, (pull - drag - 50 * v) / LOAD, rubbing, crossing]

    force = log.force[:, 0].numpy()
    play = math.copysign(backlash / 2, force[0])
    start = [0.4 + play + force[0] * 1.6 / SPRING, 0, 0.4, 0, force[0], play]
    states = held(slope, start, force, rtol=1e-12, atol=[1e-13, 1e-10, 1e-13, 1e-10, 1e-6, 1e-13])
    assert np.ptp(states[:, 0] - states[:, 2]) > backlash + 2e-5
    assert abs(log.encoder[:, 0].numpy() - states[:, 0]).max() < 2e-8
    assert abs(log.position[:, 0].numpy() - states[:, 2]).max() < 2e-8


@pytest.mark.parametrize("sensor", ["motor", "load", "dual"])
def test_the_frozen_loop_is_that_of_two_masses(sensor):
    gains = CASCADE | {"velocity_gain": 4e3, "position_gain": 10.0, "integral_time": 0.1, "velocity_samples": 2}
    machine = machine_of(train(sensor, controller=gains, softening=1.5, damping=0.2))
    hertz = np.array([1.0, 10.0, 40.0, 100.0])
    s = 2j * np.pi * hertz
    spring, hold = SPRING / 1.6 + 4 * DAMPER * s, np.sinc(hertz * STEP) * np.exp(-s * STEP / 2)
    follows = spring / (LOAD * s**2 + spring)
    motor = hold / (MOTOR + LOAD * follows) / s**2
    speed = (1 - np.exp(-2 * s * STEP)) / (2 * STEP)
    velocity_loop = 4e3 * (1 + STEP / 2 / np.tanh(s * STEP / 2) / 0.1)
    position = motor if sensor == "motor" else motor * follows
    expected = position / (1 + velocity_loop * (10 * position + speed * (position if sensor == "load" else motor)))
    assert np.allclose(machine.loop([0.4]).process_sensitivity.frequency_response(hertz)[:, 0, 0], expected, 1e-3, 0)
    log = machine.run([0.4], THERE_AND_BACK)
    linear = machine.loop([0.4]).error(THERE_AND_BACK, machine.own_force(THERE_AND_BACK))
    assert (log.error - linear).abs().max() < 1e-3 * linear.abs().max()
    assert torch.equal(log.encoder, log.position) == (sensor != "dual" and sensor != "load")


@pytest.mark.parametrize("law", ["lugre", "maxwell_slip", "stick_slip"])
@pytest.mark.parametrize("speed", [0.02, -0.02])
def test_sliding_winds_the_spring_up_and_closes_the_gap(law, speed):
    friction = {"law": law, "sliding": 20.0} | ({} if law == "stick_slip" else {"presliding": 5e-6})
    machine = machine_of(train("dual", {"friction": friction}, friction=friction, backlash=1e-5, softening=1.0))
    ramp = np.r_[np.zeros(50), speed * STEP * np.arange(6000)][:, None]
    log = machine.run([0.5], ramp, seed=3)
    assert log.error[:45].abs().max() < 1e-9
    assert log.force[-1] == pytest.approx(np.sign(speed) * 40, rel=1e-4)
    ahead = np.sign(speed) * (5e-6 + 20 * (1 + log.position[-1].item()) / SPRING)
    assert log.encoder[-1] - log.position[-1] == pytest.approx(ahead, rel=1e-4)


def test_a_joint_is_a_pulse_over_position():
    tables = train(axis={"joints": [{"amplitude": 3.0, "position": 0.2, "length": 0.02}]}, cable_stiffness=10.0)
    places = np.array([[0.18], [0.195], [0.2], [0.21], [0.22]])
    forces = machine_of(tables).run(places, np.zeros((20, 1))).force[:, -1]
    assert np.allclose(forces, 10 * places + [[0], [1.5], [3], [0], [0]], atol=1e-3)


def test_the_gantry_has_the_coriolis_forces_of_a_mass_on_a_turning_beam():
    tables = random_drive(0, "gantry")
    tables["plant"] |= {"modes": [], "axis": {}, "delay_samples": 0, "noise": 0.0, "resolution": 0.0}
    constant, machine = np.array(tables["plant"]["mass"]), machine_of(tables)
    carriage, ahead = constant[0, 0], -constant[0, 2] / constant[0, 0]
    bare, mass = np.diag([0, constant[1, 1] - carriage, constant[2, 2] - carriage * ahead**2]), carriage + 2

    def newton(q, v):
        """The mass matrix and the Coriolis forces, from where the carriage is in the plane."""
        cos, sin = math.cos(q[2]), math.sin(q[2])
        arm = np.array([q[0] * cos - ahead * sin, q[0] * sin + ahead * cos])
        jacobian = np.array([[cos, 0, -arm[1]], [sin, 1, arm[0]]])
        turning = 2 * v[0] * v[2] * np.array([-sin, cos]) - v[2] ** 2 * arm
        return bare + mass * jacobian.T @ jacobian, mass * jacobian.T @ turning

    step, start = tables["sample_time"], np.array([0.1, 0.2, 0])
    move = plan_move([0.02, 0.02, 5e-3], 1, [3, 3, 0.8], 200, 2e4, step, start=[0, 0.02, 0.01], lead_in=0.002)
    parts = [newton(start + q, v) for q, v in zip(move.position.numpy(), move.velocity.numpy(), strict=True)]
    inertial = np.array([M @ a for (M, _), a in zip(parts, move.acceleration.numpy(), strict=True)])
    coriolis = np.array([force for _, force in parts])
    linear = SimulatedMachine(machine.plant, machine.controller, along=machine.along)
    whole, without = (one.run([0.1, 0.2, 2], move.position, inertial + coriolis) for one in (machine, linear))

    def slope(_, state, command):
        M, turning = newton(state[:3], state[3:])
        return [*state[3:], *np.linalg.solve(M, command - turning)]

    def misfit(log):
        states = held(slope, [*start, 0, 0, 0], log.force.numpy(), step, rtol=1e-10, atol=1e-13)
        return abs(log.position.numpy() - states[:, :3]).max()

    assert misfit(whole) < 0.03 * misfit(without)


def test_a_batch_gives_what_each_run_gives_alone():
    machine, threads = machine_of(random_drive(5)), torch.get_num_threads()
    starts, forces = np.array([[[0.1]], [[0.2]]]), np.arange(3)[:, None, None] * np.ones(THERE_AND_BACK.shape)
    torch.set_num_threads(2)
    try:
        batch = machine.run(starts, THERE_AND_BACK, forces, seed=[7, 8, 7])
    finally:
        torch.set_num_threads(threads)
    for i, k in np.ndindex(2, 3):
        alone = machine.run(starts[i, 0], THERE_AND_BACK, forces[k], seed=7 + k % 2)
        assert all(torch.equal(value[i, k], getattr(alone, name)) for name, value in vars(batch).items())


def test_another_controller_brings_no_cascade_with_it():
    tables = train() | {"plant": {"mass": 12.0, "along": "x"}}
    machine = SimulatedMachine.from_config(tables, pid_controller(12.0, 30).discretize(STEP, "tustin"))
    log = machine.run([0.1], OUT.position, 12 * OUT.acceleration)
    assert torch.allclose(log.force, machine.controller.simulate(log.error) + 12 * OUT.acceleration)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (train("dual", controller={"kp": 1e5}), "needs the cascade"),
        (train(softening=-5.0), "must stay positive"),
        (train(encoder_resolution=1e-7), "give `resolution`"),
        (train() | {"plant": {"mass": 50.0, "along": "x", "inertia": [{"mass": 1.0, "times": "z"}]}}, "neither"),
        (train() | {"plant": {"mass": 50.0, "along": "x", "inertia": [{"mass": -200.0, "times": "x"}]}}, "positive"),
        (train() | {"plant": {"mass": 50.0, "inertia": [{"mass": [1.0, 2.0], "times": "x"}]}}, "1 by 1"),
    ],
)
def test_mistakes_are_named(tables, message):
    with pytest.raises(InputError, match=message):
        machine_of(tables).run([0.4], OUT.position)
