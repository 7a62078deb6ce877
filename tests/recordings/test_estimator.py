"""The estimator on forces that are written down in closed form."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel

from gpsnap_torch.learning.recordings.estimator import Estimator
from gpsnap_torch.terms.friction import Friction

PLACES = torch.linspace(0.02, 0.28, 131, dtype=torch.float64)[:, None]
X = PLACES[:, 0].numpy()


def dahl(x, v):
    z = np.zeros(len(x))
    for k, step in enumerate(np.diff(x), 1):
        z[k] = np.sign(step) + (z[k - 1] - np.sign(step)) * np.exp(-abs(step) / 4e-5)
    return 5 * z


def test_unrelated_periods_of_varying_strength_and_a_cable(written):
    def cogging(x):
        waves = (3 + 4 * x) * np.sin(2 * np.pi * x / 0.024) + np.cos(2 * np.pi * x / 0.0171)
        return waves + 0.4 * np.sin(2 * np.pi * x / 0.012 + 1) + 2 + 20 * x**2

    found, schedule = written.fit(written.record(lambda x, v, a, t: 10 * a + 20 * v + cogging(x)))
    (forces,), (gains,) = schedule.drive.forces, schedule.constant_gains()
    assert forces.cogging.periods == pytest.approx([0.024, 0.0171, 0.012], rel=1e-3) and forces.friction is None
    assert forces.at_standstill(PLACES).numpy() == pytest.approx(cogging(X), abs=0.06)
    assert [gains[term][0] for term in ("velocity", "acceleration")] == pytest.approx([20, 10], rel=2e-3)
    assert found.stages["with cogging"][0] < found.stages["constant gains"][0] / 20


def test_a_joint_in_the_track_is_resolved_only_where_there_is_one(written):
    def joint(x):
        return 2 * np.exp(-(((x - 0.19) / 0.004) ** 2))

    with_it, without = (
        written.fit(written.record(lambda x, v, a, t, n=n: 10 * a + n * joint(x)))[1].drive.forces[0] for n in (1, 0)
    )
    assert with_it.at_standstill(PLACES).numpy() == pytest.approx(joint(X), abs=0.15)
    assert len(without.coefficients.weights) <= 13


def test_a_recording_on_new_ground_does_not_count_by_its_error(written):
    recordings = [written.record(lambda x, v, a, t: 10 * a, seed, unit) for seed, unit in enumerate([0.5, 1, 1])]
    estimator = Estimator(written.fit(recordings[1])[0].scope)
    estimator(recordings)
    assert estimator._familiar() == recordings[2:]


@pytest.mark.parametrize("seed", range(3))
def test_hum_and_shaking_invent_neither_periods_nor_friction(written, seed):
    hum = written.record(lambda x, v, a, t: 10 * a + 0.3 * np.sin(2 * np.pi * (8 + 7 * seed) * t), seed)
    (forces,) = written.fit(hum)[1].drive.forces
    assert forces.cogging.periods == () and forces.friction is None


@pytest.mark.parametrize(("rotary", "cycles"), [(True, 18), (False, 18.02)])
def test_only_a_rotary_axis_gets_whole_cycles_to_a_turn(written, rotary, cycles):
    recording = written.record(lambda x, v, a, t: 0.5 * a + 2 * np.sin(cycles * x), unit=21.0)
    (period,) = written.fit(recording, unit=21.0, rotary=rotary)[1].drive.forces[0].cogging.periods
    assert period == pytest.approx(2 * np.pi / cycles, rel=1e-14 if rotary else 3e-4)


@pytest.mark.parametrize("law", [dahl, lambda x, v: 5 * np.tanh(v / 0.003)])
def test_friction_with_and_without_memory_is_right_on_other_moves(written, law):
    _, schedule = written.fit(written.record(lambda x, v, a, t: 10 * a + law(x, v), noise=0.01))
    other = written.moves(seed=1)
    x, v = other.position[:, 0].numpy(), other.velocity[:, 0].numpy()
    learned = (schedule.feedforward_along(other, other) - 10 * other.acceleration)[:, 0].numpy()
    assert schedule.drive.forces[0].of_kind(Friction)
    assert np.std(learned - law(x, v)) < 0.15 < 0.1 * np.std(5 * np.sign(v) - dahl(x, v))


def test_what_the_scope_leaves_out_is_named(written):
    recording = written.record(lambda x, v, a, t: 10 * a + dahl(x, v) + 3 * np.sin(2 * np.pi * x / 0.024))
    found, _ = written.fit(recording, forces=())
    assert found.axes[0].unlearned == ["cogging", "friction"]
    assert list(found.stages) == ["constant gains", "with scheduling"]


def test_a_worse_recording_counts_less(written):
    good, bad = (written.record(lambda x, v, a, t: (10 + 5 * x) * a, k, noise=n) for k, n in [(0, 0.01), (1, 10.0)])
    assert written.fit(good, bad)[1].predict(PLACES).mean[:, 1].numpy() == pytest.approx(10 + 5 * X, abs=0.01)


def test_sigma_is_the_scatter_of_the_estimate_under_coloured_noise(written):
    misses = []
    for seed in range(8):
        recording = written.record(lambda x, v, a, t: (10 + np.sin(20 * x)) * a + 20 * v, seed, noise=0.5)
        found = written.fit(recording, forces=(), periods=[[]])[1].predict(PLACES)
        misses.append((found.mean[:, 1] - 10 - (20 * PLACES[:, 0]).sin()) / found.std[:, 1])
    assert 0.6 < torch.stack(misses).square().mean().sqrt() < 1.4


def test_a_users_kernel_governs_what_is_learned(written):
    stiff = RBFKernel()
    stiff.lengthscale = 30.0
    stiff.raw_lengthscale.requires_grad_(False)
    recording = written.record(lambda x, v, a, t: (10 + 0.05 * np.sin(50 * x)) * a, noise=0.005)
    free, held = (written.fit(recording, kernel=k)[1].predict(PLACES).mean[:, 1].numpy() for k in ("rbf", stiff))
    assert free == pytest.approx(10 + 0.05 * np.sin(50 * X), abs=0.01)
    assert np.abs(held - np.polyval(np.polyfit(X, held, 2), X)).max() < 0.002
