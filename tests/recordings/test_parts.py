"""The estimator's parts, each against a closed form, SciPy or a plain loop."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, signal

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.sums import left_out
from gpsnap_torch.learning.ridge import at_zero, posterior, ridge, root_of
from gpsnap_torch.motion.reference import differenced, stacked

tensor = torch.from_numpy


@given(st.integers(0, 10_000))
def test_the_most_probable_weights_are_those_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    scale, positive = 10.0 ** rng.uniform(-6, 6, 8), rng.random(8) < 0.5
    x, y, variance = rng.normal(size=(30, 8)), rng.normal(size=30), rng.uniform(0.1, 10, 8)
    whole = np.vstack([x, np.diag(variance**-0.5)]), np.append(y, np.zeros(8))
    expected = optimize.lsq_linear(*whole, (np.where(positive, 0, -np.inf), np.inf), "bvls").x
    rows, prior = tensor(np.column_stack([x * scale, y])), tensor(variance / scale**2)
    mean, root = posterior(rows.T @ rows, prior)
    free = ~at_zero(mean, root @ root.T, tensor(positive))
    assert ridge(rows.T @ rows, prior * free).numpy() * scale == pytest.approx(expected, abs=1e-9)


@given(st.integers(30, 500), st.integers(2, 9))
def test_thinning_is_scipys_and_folds_lose_nothing(samples, block):
    x = np.random.default_rng(samples).normal(size=(2, samples))
    expected = signal.resample_poly(x, 1, block, axis=-1, window=("kaiser", 9.0), padtype="edge")
    assert filters.thin(tensor(x), block).numpy() == pytest.approx(expected, abs=1e-9)
    assert left_out(tensor(x), tensor(np.full((4, 1), 3.0))).numpy() == pytest.approx(x[1] - 3 * x[0])


def test_the_filters_on_a_sine_and_against_scipy():
    time = np.arange(4000)
    slow, noise = np.sin(time / 100), np.random.default_rng(0).normal(size=len(time))
    assert filters.thicken(filters.thin(tensor(slow), 8), 8)[200:-200].numpy() == pytest.approx(
        slow[200:-200], abs=1e-4
    )
    assert filters.blur(tensor(noise), 7.0).numpy() == pytest.approx(
        ndimage.gaussian_filter1d(noise, 7, mode="mirror"), abs=1e-4
    )
    for some in (noise, noise[:25]):
        assert (
            filters.running_median(tensor(some), 41).tolist() == ndimage.median_filter(some, 41, mode="mirror").tolist()
        )
    expected = signal.sosfiltfilt(signal.butter(3, 0.02, output="sos"), noise)
    assert filters.low_pass(tensor(noise), 0.01)[500:-500].numpy() == pytest.approx(expected[500:-500], abs=1e-3)
    assert filters.noise_level(tensor(np.round(np.sin(time / 500) / 1e-5) * 1e-5)) == pytest.approx(
        1e-5 / 12**0.5, rel=0.15
    )
    impulse = signal.lfilter(*signal.butter(2, 0.02), np.eye(1, 2000)[0])
    assert filters.bandwidth(tensor(impulse)) == pytest.approx(0.01 * 3**0.25, rel=0.02)  # 1/√(1 + x⁴) = 1/2


def test_derivatives_of_a_sine():
    time = np.arange(2000) * 1e-3
    found = stacked(differenced(tensor(np.sin(20 * time)[:, None]), 1e-3))[:, 5:-5, 0].numpy()
    for order, tolerance in enumerate([0, 1e-7, 1e-7, 2e-4, 2e-4]):
        assert found[order] / 20**order == pytest.approx(np.sin(20 * time + order * np.pi / 2)[5:-5], abs=tolerance)


@pytest.mark.parametrize("rounding", [0.0, 3e-12, 1e-9])
def test_sums_that_rounding_left_indefinite_are_still_factored(rounding):
    columns = tensor(np.random.default_rng(0).normal(size=(12, 5)))
    gram = columns @ columns.T - rounding * torch.eye(12)
    root = root_of(gram)
    assert (root @ root.T).numpy() == pytest.approx(gram.numpy(), abs=2e-12 + 11 * rounding)
