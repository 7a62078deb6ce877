"""The stepped machine against the linear simulator, an ODE solver and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.signal import welch

from gpsnap_torch import Campaign, InputError, SimulatedMachine, StateSpace, plan_move
from gpsnap_torch.config import read_config
from gpsnap_torch.plants import Gantry, ModalPlant, pid_controller
from gpsnap_torch.plants.configured.controller import build_controller, setpoint_force
from gpsnap_torch.study import reference_axis

STEP, MASS = 2.5e-4, 12.0
BODY = StateSpace([[0, 1], [0, 0]], [[0], [1 / MASS]], [[1, 0]], [[0]])
PID = pid_controller(MASS, 30).discretize(STEP, "tustin")
MOVE = plan_move(0.02, 0.25, 6, 400, 5e4, STEP, lead_in=0.002, settle=0.03)
STRIBECK = {"sliding": 6.0, "static": 8.0, "stribeck_speed": 0.002}
LAWS = {
    "lugre": {"presliding": 5e-6},
    "maxwell_slip": {"presliding": 5e-6, "memory": 0.002},
    "stick_slip": {},
}


def rigid(controller=PID, **axis):
    return SimulatedMachine(lambda _: BODY, controller, along=[0], axis=axis)


def from_tables(tables):
    config = read_config(tables)
    return SimulatedMachine.from_config(config, build_controller(config.controller, config.sample_time))


def quiet(name):
    tables = reference_axis(name)
    tables["plant"] |= {"noise": 0.0, "resolution": 0.0}
    tables["plant"]["axis"].pop("shaking", None)
    return tables


def ramp(speed, seconds=1.5):
    return speed * STEP * np.arange(round(seconds / STEP))[:, None]


def test_the_stage_agrees_with_an_ode_solver():
    """The equations are those of the stage's description, and the recorded command drives them without feedback."""
    move = plan_move(0.004, 0.25, 6, 400, 5e4, STEP, settle=0.005)
    there_and_back = torch.cat([move.position, 0.004 - move.position])
    push = MASS * torch.cat([move.acceleration, -move.acceleration])
    log = from_tables(quiet("stage")).run([0.1], there_and_back, push)
    omega, zeta, harmonic = 2 * np.pi * np.array([140, 390]), np.array([0.04, 0.03]), np.arange(1, 4)
    stiffness = 6 / 5e-6

    def by_position(x):
        strength = np.array([4, 1.5, 0.5]) * (1 + 0.15 * np.sin(7 * x + harmonic - 1))
        return strength @ np.sin(2 * np.pi * harmonic * x / 0.024 + [0.4, 2, -1.1]) + 2 + 8 * x

    def slope(_, state, command):
        x, v, z, motor, q, dq = *state[:4], state[4:6], state[6:]
        dz = v - stiffness * abs(v) * z / (6 + 2 * math.exp(-((v / 0.002) ** 2)))
        net = (motor - by_position(x) - stiffness * z - 0.4 * math.sqrt(stiffness * MASS) * dz - 25 * v) / MASS
        return [v, net, dz, (command - motor) / 1.5e-4, *dq, *(net - 2 * zeta * omega * dq - omega**2 * q)]

    commands = log.force[:, 0].numpy()
    state, sensed = np.array([0.1, 0, (commands[0] - by_position(0.1)) / stiffness, commands[0], 0, 0, 0, 0]), []
    for command in np.r_[commands[0], commands[:-1]]:
        sensed.append(state[0] + 0.7 * np.cos(7 * state[0]) * state[4] + 0.3 * np.cos(12 * state[0] + 1) * state[5])
        state = solve_ivp(slope, (0, STEP), state, "DOP853", args=(command,), rtol=1e-9, atol=1e-13).y[:, -1]
    assert log.error.abs().max() > 5e-5
    assert abs(log.position[:, 0].numpy() - sensed).max() < 2e-8


def test_a_linear_plant_follows_the_position():
    machine, move = from_tables(quiet("air")), plan_move(0.2, 0.5, 6, 400, 5e4, STEP)
    force = MASS * move.acceleration
    stepped = machine.run([0.1], move.position, force).error
    assert (stepped - machine.error_along(0.1 + move.position, move, force)).abs().max() < 1e-10
    assert (stepped - machine.loop([0.1]).error(move.position, force)).abs().max() > 1e-6


def test_two_axes_travel_along_two_variables():
    def shapes(rho):
        return torch.stack([(9 * rho[..., :1]).cos() * (5 * rho[..., 1:]).sin(), rho[..., :1]], -2)

    plant = ModalPlant([[9.0, 1.0], [1.0, 20.0]], [150.0], [0.05], shapes, [[0.05, 0.02]], variables=2)
    controller = pid_controller([[9.0, 1.0], [1.0, 20.0]], 15).discretize(STEP, "tustin")
    move = plan_move([0.05, -0.03], 0.5, 6, 400, 5e4, STEP, start=[0, 0.03])
    force = move.acceleration * torch.tensor([9.0, 20.0])
    machine = SimulatedMachine(plant, controller, along=[1, 0])
    log = machine.run([0.2, 0.1], move.position, force)
    expected = machine.error_along(move.position.flip(1) + torch.tensor([0.2, 0.1], dtype=torch.float64), move, force)
    assert (log.error - expected).abs().max() < 1e-9
    assert np.allclose(log.position[0], [0.1, 0.2])


def test_the_linear_machine_runs_any_setpoint_too():
    campaign = Campaign.create(None, "beam")
    tables = read_config("beam").model_dump(exclude_defaults=True)
    tables["plant"] |= {"noise": 0.0, "coulomb": 1e-4, "offset": 0.0, "delay_samples": 1}
    machine, trial = SimulatedMachine.from_config(tables, campaign.model.controller), campaign.ask()
    reference = torch.cat([trial.reference[:1].expand(2, 1), trial.reference])
    linear = machine.loop(trial.position).error(reference, -machine.disturbance(reference))
    assert not machine.stepped
    assert np.allclose(machine.run(trial.position, reference).error, linear, rtol=0, atol=1e-13)


def test_the_amplifier_is_a_first_order_lag():
    lagged = StateSpace([[-1 / 4e-4]], [[1 / 4e-4]], [[1]], [[0]]).series(BODY).discretize(STEP)
    hertz = [1.0, 50.0, 400.0]
    ours = rigid(amplifier_lag=4e-4).loop([0.0]).plant.frequency_response(hertz)
    assert np.allclose(ours, lagged.frequency_response(hertz), rtol=1e-3, atol=0)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("speed", [0.003, -0.003, 0.1])
def test_steady_sliding_follows_stribeck(law, speed):
    friction = STRIBECK | LAWS[law] | {"law": law, "asymmetry": 0.1}
    force = rigid(friction=friction, viscous=25.0).run([0.0], ramp(speed)).force[-1].item()
    level = 6 + 2 * math.exp(-((speed / 0.002) ** 2))
    assert force == pytest.approx(level * (np.sign(speed) + 0.1) + 25 * speed, rel=1e-4)


@pytest.mark.parametrize("law", ["lugre", "maxwell_slip"])
def test_a_reversal_follows_the_presliding_curve(law):
    machine = rigid(friction={"law": law, "sliding": 6.0, "presliding": 2e-5, "damping": 0.0})
    move = plan_move(4e-4, 2e-4, 2e-4, 1e-2, 1.0, STEP).position
    log = machine.run([0.0], torch.cat([move, 4e-4 - move]))
    position, turn = log.position[:, 0].numpy(), log.position.argmax().item()
    back = (position[turn] - position[turn:])[:, None] / 2e-5
    if law == "lugre":
        expected = 6 * (2 * np.exp(-back[:, 0]) - 1)
    else:
        expected = 6 * np.maximum(1 - back / [0.1, 0.3, 0.6, 1.0, 1.6, 2.4], -1).mean(1)
    force = log.force[:, 0].numpy()
    friction = (force[1:-1] + force[:-2]) / 2 - MASS * np.diff(position, 2) / STEP**2
    assert abs(friction[turn - 1 :] - expected[:-1]).max() < 0.005


def test_stick_slip_stands_until_the_static_force():
    spring = StateSpace([[0.0]], [[1.0]], [[-1e3 / STEP]], [[2e4 + 1e3 / STEP]], STEP)  # kp and kd
    log = rigid(spring, friction=STRIBECK | {"law": "stick_slip"}).run([0.0], ramp(1e-3, 1.0))
    moved = (log.position - log.position[0]).abs()[:, 0] > 1e-12
    assert moved.byte().argmax() > 100
    assert log.force[moved.byte().argmax()] == pytest.approx(8, abs=0.02)


def test_cogging_cable_and_ripple_are_held_at_rest():
    cogging = [{"amplitude": 4.0, "period": 0.024}, {"amplitude": 1.0, "period": 0.0171, "harmonic": 2, "phase": 1.0}]
    machine = rigid(cogging=cogging, ripple=[{"amplitude": 0.05, "period": 0.012}], cable_stiffness=8.0)
    for x in (0.013, 0.31):
        load = 4 * math.sin(math.tau * x / 0.024) + math.sin(2 * math.tau * x / 0.0171 + 1) + 8 * x
        log = machine.run([x], np.zeros((50, 1)))
        assert np.allclose(log.force, load / (1 + 0.05 * math.sin(math.tau * x / 0.012)), rtol=1e-8)
        assert np.allclose(log.position, x, rtol=0, atol=1e-13)


def test_friction_varies_with_position():
    friction = {"sliding": 6.0, "presliding": 5e-6, "variation": {"amplitude": 0.2, "period": 0.1}}
    log = rigid(friction=friction).run([0.2], ramp(0.02, 3))
    assert np.allclose(log.force[4000:], 6 + 1.2 * (math.tau * log.position[4000:] / 0.1).sin(), atol=0.005)


@settings(max_examples=12)
@given(st.sampled_from(list(LAWS)), st.floats(-9, -4), st.integers(0, 1000))
def test_friction_starts_loaded_and_holds_however_stiff(law, exponent, seed):
    friction = {"law": law, "sliding": 6.0} | ({"presliding": 10**exponent} if LAWS[law] else {})
    machine = rigid(friction=friction)
    log = machine.run([0.1], torch.cat([torch.zeros(50, 1), MOVE.position]), seed=seed)
    assert 3 <= log.force[0].abs() <= 6
    assert log.error[:50].abs().max() < 1e-8
    assert log.error.abs().max() < 1e-3


def test_friction_acts_on_the_body_of_a_coupled_plant():
    plant, axis = Gantry(modes=2), [{"friction": {"sliding": 9.0, "presliding": 1e-5}, "viscous": 30.0}, {}]
    controller = pid_controller(plant.mass([0.3, 2.0]), 6).discretize(1e-3, "tustin")
    log = SimulatedMachine(plant, controller, axis=axis).run([0.3, 2.0], np.outer(np.arange(4000), [1e-4, 0]))
    assert np.allclose(log.force[-1], [12, 0], atol=1e-3)


def test_the_command_saturates():
    log = rigid(saturation=30.0).run([0.0], MOVE.position, MASS * MOVE.acceleration)
    assert log.force.abs().max() == 30
    assert (log.position.diff(n=2, dim=0) / STEP**2).max() == pytest.approx(30 / MASS)


def test_shaking_and_hum_have_their_size_and_frequency():
    still = np.zeros((80_000, 1))
    log = rigid(shaking={"force": 0.02, "band": [4.0, 40.0]}).run([0.0], still)
    acceleration = log.position[:, 0].diff(n=2) / STEP**2
    shaking = (log.force[1:-1, 0] + log.force[:-2, 0]) / 2 - MASS * acceleration
    hertz, density = welch(shaking, 1 / STEP, nperseg=8000)
    assert shaking.std() == pytest.approx(0.02, rel=0.05)
    assert density[(hertz > 3) & (hertz < 41)].sum() > 0.99 * density.sum()
    machine = rigid(hum={"amplitude": 3e-8, "frequency": 50.0})
    expected = 3e-8 * machine.loop([0.0]).sensitivity.frequency_response([50.0]).abs().item()
    assert machine.run([0.0], still[:4000]).error[2000:].abs().max() == pytest.approx(expected, rel=0.01)


def test_runs_are_seeded_and_come_in_counts():
    machine = from_tables(reference_axis("stage"))
    first, again, other = (machine.run([0.1], MOVE.position, seed=seed) for seed in (1, 1, 2))
    counts = (first.position - 0.1) / 5e-8
    assert torch.equal(first.error, again.error)
    assert not torch.equal(first.error, other.error)
    assert np.allclose(counts, counts.round(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("stepped", [False, True])
def test_a_cascade_adds_its_own_force(stepped):
    tables = {
        "sample_time": STEP,
        "positions": {"x": [0.0, 1.0]},
        "controller": {"position_gain": 60.0, "velocity_gain": 3000.0, "velocity_feedforward": 0.5},
        "plant": {"mass": MASS} | ({"along": "x"} if stepped else {}),
    }
    machine, own = from_tables(tables), setpoint_force(read_config(tables).controller, MOVE)
    log = machine.run([0.0], MOVE.position)
    assert np.allclose(log.error, machine.loop([0.0]).error(MOVE.position, own), rtol=0, atol=1e-7)
    assert np.allclose(log.force, machine.controller.simulate(log.error) + own, rtol=0, atol=0.01)
    assert machine.run([0.0], ramp(0.1)).error[-1] == pytest.approx(0.5 * 0.1 / 60)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"along": "y"}, "plant.along"),
        ({"axis": [{}, {}]}, "one for each of 1 axes"),
        ({"axis": {"friction": {"sliding": 1.0}}}, "needs presliding"),
        ({"axis": {"friction": {"sliding": 1.0, "presliding": 1e-6, "static": 2.0}}}, "go together"),
        ({"axis": {"friction": {"sliding": 1.0, "presliding": 1e-6, "law": "stick_slip"}}}, "no effect"),
        ({"axis": {"shaking": {"force": 1.0, "band": [3e3, 4e3]}}}, "below 2000 Hz"),
        ({"axis": {"coging": []}}, "cogging"),
        ({"axis": {"amplifier_lag": 0.1}}, "unstable at position"),
    ],
)
def test_mistakes_are_named(plant, message):
    tables = reference_axis("air")
    tables["plant"] |= plant
    with pytest.raises(InputError, match=message):
        from_tables(tables).run([0.1], MOVE.position)


def test_a_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"one shape \(samples, 1\)"):
        rigid().run([0.0], MOVE.position, MOVE.position[1:])
    with pytest.raises(InputError, match=r"axis\.viscous"):
        rigid(viscous=-1.0)
