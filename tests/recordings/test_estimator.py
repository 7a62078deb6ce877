"""The estimator on forces that are written down in closed form."""

import numpy as np
import pytest

from gpsnap_torch import Basis
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import estimate
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion.tour import Leg, Timing, plan_tour

SCOPE = Scope(Basis(["velocity", "acceleration"]), (0,))
PLACES = np.linspace(0.02, 0.28, 27)[:, None]


def recorded(force, seed=0, unit=1.0, noise=0.05):
    """`force(x, v, a, t)` along a tour of 0.3, with a floor that shakes."""
    leg = Leg(0, 0.3 * unit, 0.02 * unit, unit * np.array([0.3, 4, 150, 1e4]), [])
    tour = plan_tour([leg], Timing(6000, 50, 1e-3), [seed])
    x, v, a = (signal[:, 0].numpy() for signal in (tour.position, tour.velocity, tour.acceleration))
    shaking = np.convolve(np.random.default_rng(seed).normal(size=len(x)), np.ones(16) / 4, "same")
    total = force(x, v, a, tour.time.numpy()) + noise * shaking
    return Recording(1e-3, x[:, None], total[:, None], np.zeros(1), setpoint=x[:, None])


def test_unrelated_periods_of_varying_strength_a_cable_and_ripple():
    def cogging(x, a=0.0):
        waves = (3 + 4 * x + 0.2 * a) * np.sin(2 * np.pi * x / 0.024) + np.cos(2 * np.pi * x / 0.0171)
        return waves + 0.4 * np.sin(2 * np.pi * x / 0.012 + 1) + 2 + 20 * x**2

    found = estimate([recorded(lambda x, v, a, t: 10 * a + 20 * v + cogging(x, a))], SCOPE)
    (forces,) = found.forces
    assert forces.cogging.periods == pytest.approx([0.024, 0.0171, 0.012], rel=1e-3) and forces.friction is None
    assert forces.cogging_force(PLACES, 0.0, 3.0) == pytest.approx(cogging(PLACES[:, 0], 3.0), abs=0.06)
    assert [found.gains[0][term] for term in ("velocity", "acceleration")] == pytest.approx([20, 10], rel=2e-3)
    assert found.stages["with cogging"][0] < found.stages["constant gains"][0] / 20


@pytest.mark.parametrize("seed", range(4))
def test_hum_and_shaking_invent_neither_periods_nor_friction(seed):
    found = estimate([recorded(lambda x, v, a, t: 10 * a + 0.3 * np.sin(2 * np.pi * (8 + 7 * seed) * t), seed)], SCOPE)
    assert found.forces[0].cogging.periods == () and found.forces[0].friction is None


def test_a_rotary_axis_gets_whole_cycles_that_go_on_for_ever():
    def torque(x, v, a, t):
        return 0.5 * a + 2 * np.sin(18 * x)

    (forces,) = estimate([recorded(torque, unit=21.0)], SCOPE).forces
    assert forces.cogging.periods == (pytest.approx(2 * np.pi / 18, rel=1e-14),)
    far = 1000 + np.linspace(0, 1, 50)[:, None]
    assert forces.cogging_force(far) == pytest.approx(2 * np.sin(18 * far[:, 0]), abs=0.1)


def dahl(x, v):
    z = np.zeros(len(x))
    for k, step in enumerate(np.diff(x), 1):
        z[k] = np.sign(step) + (z[k - 1] - np.sign(step)) * np.exp(-abs(step) / 4e-5)
    return 5 * z


@pytest.mark.parametrize("law", [dahl, lambda x, v: 5 * np.tanh(v / 0.003)])
def test_friction_with_and_without_memory_is_right_on_another_tour(law):
    (forces,) = estimate([recorded(lambda x, v, a, t: 10 * a + law(x, v), noise=0.01)], SCOPE).forces
    x = recorded(lambda x, v, a, t: 0 * x, seed=1).position
    v = np.gradient(x[:, 0], 1e-3)
    learned = forces.friction_force(x, x[:, 0], v, 1e-3) + forces.cogging_force(x)
    assert np.std(learned - law(x[:, 0], v)) < 0.15 < 0.1 * np.std(5 * np.sign(v) - dahl(x[:, 0], v))


def test_what_the_scope_leaves_out_is_named():
    recording = recorded(lambda x, v, a, t: 10 * a + dahl(x, v) + 3 * np.sin(2 * np.pi * x / 0.024))
    found = estimate([recording], Scope(SCOPE.basis, (0,), cogging=False, friction=False))
    assert found.unlearned == [["cogging", "friction"]] and list(found.stages) == ["constant gains", "with scheduling"]


def test_a_worse_recording_counts_less():
    good, bad = (recorded(lambda x, v, a, t: (10 + 5 * x) * a, k, noise=n) for k, n in [(0, 0.01), (1, 10.0)])
    found = estimate([good, bad], SCOPE)
    assert found.values[:, 1] == pytest.approx(10 + 5 * found.nodes[:, 0], abs=0.01)
