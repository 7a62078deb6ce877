"""python-control's systems, with their spare integrators and their time bases."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpsnap_torch import Campaign, InputError
from gpsnap_torch.systems import as_system

s, HERTZ = control.tf("s"), np.array([3.0, 7.0, 40.0, 333.0])
MASS = np.array([[42.0, 3.0], [3.0, 12.6]])


def matrix(entry, size=2):
    return control.combine_tf([[entry(i, j) for j in range(size)] for i in range(size)])


def rigid(i, j):
    return np.linalg.inv(MASS)[i, j] / s**2


def assert_same(ours, theirs, tolerance):
    point = 2j * np.pi * HERTZ
    expected = np.moveaxis(theirs(np.exp(point * theirs.dt) if theirs.dt else point, squeeze=False), -1, 0)
    assert np.allclose(ours.frequency_response(HERTZ), expected, rtol=tolerance, atol=0)


SPACE = control.ss(np.eye(4, k=2), np.vstack([np.zeros((2, 2)), np.linalg.inv(MASS)]), np.eye(2, 4), 0)


@pytest.mark.parametrize(
    ("system", "states"),
    [
        (matrix(rigid), 4),
        (1 / (3 * s**2) + 1 / (5 * s**2), 2),
        (1 / (3 * s**2) + 1 / (5 * s**2) + 1 / (s**2 + 20 * s + 25e4), 4),
        (control.ss(1 / (3 * s**2)) + control.ss(1 / (5 * s**2)), 2),
        (control.c2d(1 / (3 * s**2), 1e-3) + control.c2d(1 / (5 * s**2), 1e-3), 2),
        (matrix(lambda i, j: control.c2d(rigid(i, j), 1e-4)), 4),
        (matrix(lambda i, j: rigid(i, j) + [1, -2][i] * [0.01, 0.02][j] / (s**2 + 16e4)), 6),
        (matrix(lambda i, j: MASS[i, j] * (1 + 1 / s)), 2),
        (control.tf(SPACE), 4),
        (control.tf(control.c2d(SPACE, 1e-3)), 4),
    ],
)
def test_spare_integrators_go_and_the_response_stays(system, states):
    assert as_system(system).states == states
    assert_same(as_system(system), system, 1e-4 if system.dt else 1e-9)


@given(st.integers(0, 999), st.integers(1, 3))
def test_any_rigid_body_has_two_states_an_axis(seed, axes):
    rng = np.random.default_rng(seed)
    shape, units = rng.standard_normal((axes, axes)), 10 ** rng.uniform(-2, 2, axes)
    compliance = np.linalg.inv(shape @ shape.T + np.eye(axes)) * units * units[:, None] * 10 ** rng.uniform(-3, 8)
    system = matrix(lambda i, j: control.tf(compliance[i, j], [1, 0, 0]), axes)
    assert as_system(system).states == 2 * axes
    assert_same(as_system(system), system, 1e-7)


def test_a_campaign_on_a_rigid_body_transfer_function():
    campaign = Campaign.create(None, "gantry", model=matrix(rigid))
    assert np.allclose(campaign.ask().parameters[:4].view(2, 2), MASS, rtol=1e-3)


def test_a_system_without_a_time_base_is_continuous_only_if_it_must_be():
    plant = 1 / (12 * s**2 + 5 * s)
    for sampled in (control.c2d(plant, 1e-3), control.tf([50, -49], [1, 0], 1e-3)):
        unknown = control.tf(sampled.num, sampled.den, None)
        for system in (unknown, control.ss(unknown)):
            with pytest.raises(InputError, match="dt=None"):
                as_system(system)
    assert_same(as_system(control.tf(plant.num, plant.den, None)), plant, 1e-12)
    assert as_system(control.tf(3, 1)).D.item() == 3
