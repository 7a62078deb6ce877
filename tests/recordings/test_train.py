"""A drive train, with its sensor on the motor or on the load: its force, its code, and finding it on a machine."""

import math
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from gpsnap_torch import Campaign, InputError, Schedule, SimulatedMachine, plan_move, run_campaign
from gpsnap_torch.io.plots import plot_friction
from gpsnap_torch.learning.recordings.recording import Response
from gpsnap_torch.motion.reference import mapped, stacked, unstacked
from gpsnap_torch.simulation.yardstick import joined
from gpsnap_torch.study import random_drive
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.motor import Manner, Motor
from gpsnap_torch.terms.train import Coupling, Rubbing, Train

OMEGA, DAMPER, SHARE = math.tau * 40, 25.0, 0.6
SPRING = Coupling(SHARE, SHARE * OMEGA**2, 0, DAMPER / OMEGA**2, 0, 0, 0, 0, 0, 0, 0, 0)
SMOOTH = Rubbing(1e-12, 0, 0, 0, 1, 0, 1, 0, 0, 0)
STICKY = Rubbing(0.2, 0, 0, 0.3, 2e-3, 0, 1e-10, 0, 0, 0)
MANNER = Manner(1e-3, 0, 0.1, 0.3, 100)
MOVE = plan_move(0.01, 0.1, 3, 400, 1e5, 2e-5, start=0.0, settle=0.05)
TIME, ACCELERATION = MOVE.time.numpy(), MOVE.acceleration[:, 0].numpy()


def train(kind, coupling, load=SMOOTH, motor=SMOOTH):
    return kind(1e-9, 1.0, (0.002, 0.008), coupling, load, motor, 0.2, *[MANNER] * (kind is Motor))


def pull(coupling, load=SMOOTH, move=MOVE):
    """The spring's force over the load's mass, from the signal and what that leaves to the gains."""
    beyond = train(Load, coupling, load).signals(move, 0)[0] + load.sliding * (move.position[:, 0] > 0)
    return move.acceleration[:, 0] - move.snap[:, 0] * SHARE / coupling.stiffness + beyond / SHARE


def test_without_a_gap_a_load_is_a_mass_on_a_spring():
    expected = lsim(([DAMPER, OMEGA**2], [1, DAMPER, OMEGA**2]), ACCELERATION, TIME)[1]
    assert pull(SPRING).numpy() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("on_motor", [False, True])
def test_the_mode_is_that_of_two_bodies_under_an_inner_loop(on_motor):
    p = SPRING._replace(inner_p=2e3, inner_d=90, lag=1e-3)
    s = 2j * math.pi * np.geomspace(1, 500, 30)
    spring, inner = p.stiffness * (1 + p.damping * s), (p.inner_p + p.inner_d * s) / (1 + p.lag * s)
    motor, load = [(1 - SHARE) * s**2 + spring + inner, -spring - inner], [-spring, SHARE * s**2 + spring]
    moved = np.linalg.inv(np.moveaxis([motor, load], -1, 0))[:, 1 - on_motor, 0]
    assert p.flex(torch.from_numpy(s), on_motor).numpy() == pytest.approx(s**2 * moved)


def test_the_response_with_another_plant_is_that_of_its_own_loop():
    s, step = control.tf("s"), 1e-4
    feedback = (60 * s + 1500 + 1e4 / s) / (s / 2000 + 1)

    def flexible(s):
        return (150 * s + OMEGA**2) / (s**2 + 150 * s + OMEGA**2) / s**2

    def impulse(system):
        return torch.from_numpy(control.impulse_response(system, np.arange(8000) * step).outputs * step)[:, None]

    rigid = Response(impulse(control.feedback(1 / s**2, feedback)), -impulse(control.feedback(feedback / s**2)), 0, 0)
    rigid.sensitivity[0] += 1
    found = rigid.impulse_with(lambda s: (1 / flexible(s)).nan_to_num(0), 0, step)
    expected = impulse(control.feedback(flexible(s), feedback))[:, 0]
    assert (found - expected).norm() < 0.01 * expected.norm() < 0.2 * (rigid.impulse[:, 0] - expected).norm()


def test_the_blows_across_a_gap_are_those_of_a_dead_zone():
    def force(apart):
        return OMEGA**2 * (apart - np.clip(apart, -1e-5, 1e-5))

    def slope(t, state):
        return [state[1], np.interp(t, TIME, ACCELERATION) - force(state[0])]

    apart = solve_ivp(slope, TIME[[0, -1]], [0, 0], t_eval=TIME, rtol=1e-8, atol=1e-13, max_step=1e-3).y[0]
    assert pull(SPRING._replace(gap=2e-5, damping=0)).numpy() == pytest.approx(force(apart), abs=0.03)


@pytest.mark.parametrize("step", [1e-4, 1e-3, 2e-2])
def test_a_load_comes_to_rest_at_any_sample_time(step):
    move = plan_move(0.05, 0.1, 3, 100, 1e4, step, start=0.0, settle=3.0)
    force = pull(SPRING._replace(stiffness=1e6, damping=1e-4, gap=1e-5), STICKY, move)
    assert force.abs().max() < 10 and force[-20:].std() < 1e-6


def test_a_motor_takes_its_load_across_the_gap_and_to_the_target():
    """Without feedback, on two bodies that SciPy integrates. The gains alone leave the load far off."""
    coupling, sliding = SPRING._replace(gap=2e-5), 0.3
    term = train(Motor, coupling, Rubbing(sliding, 0, 0, 0, 1, 0, 1e-10, 0, 0, 0))
    way = MOVE.position[:, 0].sign()
    gains = MOVE.acceleration[:, 0] + MOVE.snap[:, 0] * (1 - SHARE) / OMEGA**2 + sliding * way
    span = slice(int(0.06 / MOVE.sample_time), int(0.138 / MOVE.sample_time))  # from the top speed until nearly at rest

    def worst(force):
        def slope(t, state):
            _, v, twist, parting = state
            pressed = twist - np.clip(twist, -1e-5, 1e-5)
            spring = coupling.stiffness * (pressed + coupling.damping * parting * (pressed != 0))
            load = (spring - sliding) / SHARE
            return [v, load, parting, (np.interp(t, TIME, force) - spring) / (1 - SHARE) - load]

        start = [MOVE.position[span][0, 0], 0.1, 1e-5 + sliding / coupling.stiffness, 0]
        x = solve_ivp(slope, TIME[span][[0, -1]], start, t_eval=TIME[span], rtol=1e-8, atol=1e-13, max_step=5e-5).y[0]
        return abs(x - MOVE.position[span, 0].numpy()).max()

    assert worst((gains + term.signals(MOVE, 0)[0]).numpy()) < 1e-6 < 1e-5 < worst(gains.numpy())


def test_the_force_that_crosses_the_gap_is_cut_when_the_acceleration_jumps():
    term = replace(train(Motor, SPRING._replace(gap=2e-5), STICKY), manner=MANNER._replace(most=2.0))
    trapezoid = replace(MOVE, acceleration=3 * MOVE.acceleration.sign(), jerk=0 * MOVE.jerk, snap=0 * MOVE.snap)
    assert 2 <= term.signals(trapezoid, 0).abs().max() < 2 + 3 * STICKY.sliding


class Evaluated:
    """A `Code` that runs each statement at once."""

    def __init__(self, move, warm):
        self.move, self.warm, self.row, self.kept, self.count = move, warm, 0, {}, 0

    def __call__(self, function, *arguments):
        does = {"sign": np.sign, "max": max, "clip": lambda u, most: min(max(u, -most), most)}
        return self.number(does[function](*map(eval, arguments)))

    def number(self, value):
        return f"({float(value)!r})"

    def setpoint(self, name, axis):
        x = self.move.position[: self.row + 1, axis]
        return self.number(x[-1] - x[-2:][0] if name == "moved" else getattr(self.move, name)[self.row, axis])

    def frequency(self):
        return self.number(1 / self.move.sample_time)

    def warmth(self, axis):
        return self.number(self.warm)

    def let(self, name, value):
        return self.number(eval(value))

    def memory(self):
        self.count += 1
        return f"(0 * {self.count} + {self.kept.get(self.count, 0.0)!r})"

    def keep(self, memory, value):
        self.kept[int(memory.split()[2])] = eval(value)


@pytest.mark.parametrize("warm", [1.0, 0.8])
@pytest.mark.parametrize("kind", [Load, Motor])
def test_its_code_gives_its_signal_all_along_the_travel_and_as_friction_changes(kind, warm):
    coupling = Coupling(0.6, 4e4, 0.2, 1e-3, 2e-5, 0.02, 0.03, 0.5, 2e3, 90, 1e-3, 1.5e-3)
    load = Rubbing(0.3, 0.1, -0.1, 0.3, 5e-3, 0.3, 2e-6, 1e-3, 3e-3, 0.1)
    motor = Rubbing(0.2, -0.2, 0.1, 0.2, 2e-3, 0.8, 1e-8, 1e-4, 1e-3, -0.1)
    out = plan_move(0.01, 0.1, 3, 400, 1e5, 1e-3, start=0.0, settle=0.02)
    code, found = Evaluated(move := joined([out, mapped(out, torch.neg)]), warm), []
    for code.row in range(len(move.position)):
        code.count = 0
        found.append(list(map(eval, train(kind, coupling, load, motor).code(code, 0))))
    changed = train(kind, coupling, *(body._replace(sliding=body.sliding * warm) for body in (load, motor)))
    assert np.transpose(found) == pytest.approx(changed.signals(move, 0).numpy(), abs=1e-6)


def test_its_friction_is_drawn_with_the_force_that_breaks_it_away():
    schedule = Schedule.load(Path(__file__).parents[1] / "fixtures" / "format_3" / "belt.json")
    axis, figure = random_drive(22)["plant"]["axis"], Figure()  # from which it was learned
    plot_friction(figure.subplots(), schedule, presliding=True)
    forward, backward = (line.get_ydata()[-1] for line in figure.axes[0].lines[:2])
    static = axis["friction"]["static"] + axis["load"]["friction"]["static"]
    assert (forward - backward) / 2 == pytest.approx(static, rel=0.12)
    assert (forward - backward) / 2 > 1.1 * schedule.constant_gains()[0]["coulomb"][0]


def test_the_gradient_of_a_load_is_refused():
    force = pull(SPRING, move=unstacked(stacked(MOVE).requires_grad_(), MOVE.sample_time))
    with pytest.raises(InputError, match="no useful gradient"):
        force.sum().backward()


def test_the_gradient_of_a_motor_is_right():
    term = train(Motor, SPRING._replace(gap=2e-5), STICKY._replace(presliding=1e-5), STICKY._replace(presliding=3e-6))
    signals = stacked(plan_move(0.004, 0.1, 3, 400, 1e5, 1e-3, start=0.0))[:, 3:-3]
    scales = torch.ones(5, 1, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda by: term.signals(unstacked(by * signals, 1e-3), 0), scales, atol=1e-4)


@pytest.mark.parametrize(("seed", "kind"), [(15, Load), (22, Motor), (23, Motor)], ids=["screw", "belt", "dual loop"])
def test_one_tour_finds_the_mechanics_and_where_the_sensor_is(seed, kind):
    config = random_drive(seed)
    config["learning"]["max_trials"] = 1
    campaign = Campaign.create(None, config)
    run_campaign(campaign, SimulatedMachine.from_config(config, campaign.model.controller))
    (term,), true = campaign.schedule().drive.forces[0].of_kind(Train), config["plant"]["axis"]["load"]
    (found, load, _), middle = term.parts, sum(term.ends) / 2
    assert type(term) is kind
    stiffness = true["stiffness"] / (1 + true["softening"] * middle)
    if kind is Load:
        assert found.stiffness / found.share == pytest.approx(stiffness / true["mass"], 0.1)
    assert (term.mass * found.stiffness, term.mass * found.share) == pytest.approx((stiffness, true["mass"]), rel=0.15)
    assert found.gap == pytest.approx(true["backlash"], 0.15)
    assert term.mass * load.sliding == pytest.approx(true["friction"]["sliding"], 0.2)
    inner = config["controller"]["velocity_gain"] if true.get("sensor") == "dual" else 0
    assert term.mass * found.inner_d == pytest.approx(inner, rel=0.2, abs=3 * term.mass)
    snap = term.mass * found.share * (-found.share if kind is Load else 1 - found.share) / found.stiffness
    assert campaign.schedule().constant_gains()[0]["snap"][0] == pytest.approx(snap, rel=0.4)
