import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from gpsnap_torch import InputError
from gpsnap_torch.config.specification import Specification
from gpsnap_torch.merit import Gauge, figures

STEP = 1e-4
TIME = np.arange(10_000) * STEP


def gauge(axes=1, **table):
    return Gauge(STEP, [0.02] * axes, specification=Specification(**table))


def ramps(*spans):
    """A setpoint that moves at unit speed, up and down in turn, during each (start, end) in seconds."""
    return sum((-1) ** k * (np.clip(TIME, a, b) - a) for k, (a, b) in enumerate(spans))


def decay(start, size, tau):
    return size * np.exp(-np.maximum(TIME - start, 0) / tau) * (start - STEP / 2 < TIME)


def test_a_sine_on_an_offset():
    size, offset, hertz, window = 3e-6, -1e-6, 20.0, 0.0125
    found = gauge(window=window).measure(offset + size * np.sin(2 * np.pi * hertz * TIME), TIME)
    mean, ripple = np.sinc(hertz * window), np.sinc(2 * hertz * window)
    assert found.peak == pytest.approx(4e-6, rel=1e-6)
    assert found.rms == pytest.approx(np.hypot(offset, size / 2**0.5), rel=1e-9)
    assert found.moving_average == pytest.approx(1e-6 + size * mean, rel=1e-4)
    assert found.moving_deviation == pytest.approx(size * ((1 - ripple) / 2) ** 0.5, rel=1e-4)
    assert np.isnan(found.settling_time)


def test_a_small_slope_on_a_large_offset_keeps_its_digits():
    found = gauge(window=0.01).measure(1.0 + 1e-6 * TIME, TIME)
    assert found.moving_deviation == pytest.approx(1e-6 * STEP * ((100**2 - 1) / 12) ** 0.5, rel=1e-5, abs=0)


@given(st.integers(2, 60), st.integers(0, 999))
def test_moving_figures_are_those_of_each_window(width, seed):
    error = np.random.default_rng(seed).normal(size=(60, 2))
    windows = sliding_window_view(error, width, 0)
    assert np.allclose(figures.moving_average(error, width), windows.mean(-1))
    assert np.allclose(figures.moving_deviation(error, width), windows.std(-1))


@pytest.mark.parametrize("tau", [0.002, 0.03])
def test_a_decay_settles_after_tau_times_the_log_of_its_size_over_the_band(tau):
    found = gauge(band=1e-7).measure(decay(0.3, 5e-6, tau), ramps((0.1, 0.3)))
    assert found.settling_time == pytest.approx(tau * np.log(50), abs=STEP)


def test_ringing_settles_only_when_it_stays_in_the_band():
    error = decay(0.3, 5e-6, 0.03) * np.cos(2 * np.pi * 100 * TIME)
    last_crest = np.floor(0.03 * np.log(50) * 200) / 200
    assert last_crest < gauge(band=1e-7).measure(error, ramps((0.1, 0.3))).settling_time < last_crest + 1 / 400


def test_a_tour_settles_as_slowly_as_its_worst_stop_and_errors_in_motion_do_not_count():
    tour = ramps((0.0, 0.1), (0.3, 0.4), (0.6, 0.7))
    error = decay(0.1, 1e-6, 0.01) - decay(0.4, 8e-6, 0.01) + 1e-3 * (abs(TIME - 0.65) < 0.04)
    for setpoint in (tour, np.round(tour / 1e-3) * 1e-3):  # the second climbs in stairs
        assert len(figures.moves(setpoint, STEP)) == 3
        assert gauge(band=1e-7).measure(error, setpoint).settling_time == pytest.approx(0.01 * np.log(80), abs=1e-3)
    assert gauge(band=1e-5).measure(error, tour).settling_time == 0
    assert gauge(band=1e-7).measure(error + decay(0.4, 1e-6, 0.1), tour).settling_time == np.inf


def test_a_rest_ends_when_another_axis_starts():
    reference = np.column_stack([ramps((0.0, 0.1)), ramps((0.4, 0.5)), 0 * TIME])
    error = np.column_stack([decay(0.1, 1e-6, 0.01) + decay(0.45, 1e-3, 0.1), decay(0.5, 1e-6, 0.02), 1 + TIME])
    found = gauge(3, band=1e-7, settling_time=0.05)
    expected = [0.01 * np.log(10), 0.02 * np.log(10), np.nan]
    assert found.measure(error, reference).settling_time == pytest.approx(expected, abs=STEP, nan_ok=True)
    assert found.meets([(error, reference)])


def test_the_cumulative_spectrum_steps_by_the_rms_of_each_tone():
    error = 1 + 2 * np.sin(2 * np.pi * 50 * TIME) + 4 * np.cos(2 * np.pi * 300 * TIME)
    hertz, level = figures.cumulative_spectrum(error[:, None], STEP)
    assert np.interp([49, 50, 299, 300], hertz, level[:, 0]) == pytest.approx(np.sqrt([1, 3, 3, 11]))


@given(st.integers(1, 99))
def test_the_cumulative_spectrum_ends_at_the_rms(samples):
    error = np.random.default_rng(samples).normal(1, 1, (samples, 2))
    assert figures.cumulative_spectrum(error, STEP)[1][-1] == pytest.approx(np.sqrt((error**2).mean(0)))


def test_a_specification_is_met_only_if_every_trace_keeps_every_limit():
    move = ramps((0.1, 0.3))
    good, slow, large = ((decay(0.3, *shape), move) for shape in [(1e-6, 0.01), (1e-6, 0.03), (3e-6, 0.001)])
    strict = gauge(peak=2e-6, band=1e-7, settling_time=0.03)
    assert strict.meets([good])
    assert not any([strict.meets([good, slow]), strict.meets([]), gauge(band=1e-7).meets([good])])
    assert not strict.meets([(0 * TIME, TIME)])  # nothing shows that it settles
    assert strict.misses(strict.worst([good, slow, large])) == [
        "peak error: 3.00 µm, against a limit of 2.00 µm",
        "settling time: 69.1 ms, against a limit of 30.0 ms",
    ]


def test_mistakes_are_named():
    for make, message in [
        (lambda: gauge(2, peak=[1.0, 2.0, 3.0]), "specification.peak: expected one value, or one for each"),
        (lambda: gauge(window=STEP), "two samples or more"),
        (lambda: gauge().measure(TIME, TIME[1:]), "shape"),
        (lambda: gauge().measure(TIME * np.nan, TIME), "missing"),
    ]:
        with pytest.raises(InputError, match=message):
            make()
