"""The estimator's parts, each against a closed form or SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval2d
from scipy import optimize, signal

from gpsnap_torch.learning.recordings.evidence import Prior, maximize_evidence, solve
from gpsnap_torch.learning.recordings.motion import bandwidth, derivatives, noise_level
from gpsnap_torch.terms.presliding import slip_states
from gpsnap_torch.terms.surface import Features, Surface


@given(st.integers(0, 10_000))
def test_the_most_probable_weights_are_those_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    scale, positive = 10.0 ** rng.uniform(-6, 6, 8), rng.random(8) < 0.5
    x, y, variance = rng.normal(size=(30, 8)), rng.normal(size=30), rng.uniform(0.1, 10, 8)
    stacked = np.vstack([x, np.diag(variance**-0.5)]), np.append(y, np.zeros(8))
    expected = optimize.lsq_linear(*stacked, (np.where(positive, 0, -np.inf), np.inf), "bvls").x
    rows = np.column_stack([x * scale, y])
    assert solve(rows.T @ rows, variance / scale**2, positive) * scale == pytest.approx(expected, abs=1e-9)


def test_the_evidence_finds_each_recordings_noise_and_drops_an_idle_group():
    rng = np.random.default_rng(0)
    weights, x = np.append(rng.normal(size=10), np.zeros(10)), rng.normal(size=(2, 2000, 20))
    y = x @ weights + [[0.01], [1.0]] * rng.normal(size=(2, 2000))
    rows = np.concatenate([x, y[..., None]], -1)
    prior = Prior(np.full(20, 100.0), [(np.arange(20) // 10, 0.0)], np.zeros(20, bool))
    found = maximize_evidence(rows.swapaxes(1, 2) @ rows, prior, lambda w: np.mean((y - x @ w) ** 2, -1), 14)
    assert found.noise == pytest.approx([1e-4, 1], rel=0.1)
    assert found.variance[0] == pytest.approx(np.mean(weights[:10] ** 2), rel=0.01) and found.variance[-1] < 1e-7
    assert np.sqrt(found.covariance[0, 0]) == pytest.approx(0.01 / 2000**0.5, rel=0.1)


def test_a_slipping_spring_follows_its_loop_and_ignores_dither():
    out, back = np.linspace(0, 5, 51), np.linspace(5, 0, 51)
    z = slip_states(np.concatenate([out, back, 0.1 * (np.arange(999) % 2)]), np.array([2.0]))[0]
    assert z[:102] == pytest.approx(np.append(np.minimum(out / 2, 1), np.maximum(1 - (5 - back) / 2, -1)))
    assert z[-1] == -1


def test_derivatives_of_a_sine():
    time = np.arange(2000) * 1e-3
    found = derivatives(np.sin(20 * time)[:, None], 1e-3)[:, 5:-5, 0]
    for order, tolerance in enumerate([0, 1e-7, 1e-7, 2e-4, 2e-4]):
        assert found[order] / 20**order == pytest.approx(np.sin(20 * time + order * np.pi / 2)[5:-5], abs=tolerance)


def test_the_noise_of_counts_and_the_bandwidth_of_a_filter():
    counted = np.round(np.sin(np.arange(20_000) / 500)[:, None] / 1e-5) * 1e-5
    assert noise_level(counted) == pytest.approx(1e-5 / 12**0.5, rel=0.1)
    impulse = signal.lfilter(*signal.butter(2, 0.02), np.eye(2000, 1), axis=0)
    assert bandwidth(impulse) == pytest.approx(0.01 * 3**0.25, rel=0.02)  # 1/√(1 + x⁴) = 1/2


def test_a_surface_is_a_chebyshev_series_that_keeps_its_edge_values():
    features = Features.up_to(np.array([[0.0, 2.0], [10.0, 30.0]]), [12, 2], 5)
    weights, table = np.arange(len(features.degrees))[:, None] + 1.0, np.zeros((13, 3))
    table[tuple(features.degrees.T)] = weights[:, 0]
    assert features.degrees.max(0).tolist() == [5, 2] and features.orders.max() == 5
    found = Surface(features, weights)(np.array([[0.5, 25.0], [7.0, 0.0]]))[:, 0]
    assert found == pytest.approx(chebval2d([-0.5, 1], [0.5, -1], table))
