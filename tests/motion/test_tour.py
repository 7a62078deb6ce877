from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsnap_torch import InputError
from gpsnap_torch.motion.timing import quick_window_lengths, window_lengths
from gpsnap_torch.motion.tour import Leg, Timing, plan_tour, reach

LIMITS = np.array([0.25, 6.0, 400.0, 5e4])
TIMING = Timing(4000, 40, 1e-3)


@settings(max_examples=15)
@given(st.floats(0, 1), st.floats(0.02, 0.25), st.floats(0.005, 0.02), st.integers(0, 1000))
def test_a_tour_covers_its_range_both_ways_within_every_limit(start, span, distance, seed):
    legs = [Leg(-start * span, (1 - start) * span, distance, LIMITS, []), Leg(-0.01, 0.01, 0.01, LIMITS / 2)]
    assert span < reach(distance, LIMITS, TIMING)
    tour = plan_tour(legs, TIMING, [seed])[0]
    x, *derivatives = (
        signal.numpy() for signal in (tour.position, tour.velocity, tour.acceleration, tour.jerk, tour.snap)
    )
    assert 0.7 * TIMING.samples < len(x) <= TIMING.samples
    assert not x[0].any() and abs(x[-1]).max() < 1e-15
    for axis, leg in enumerate(legs):
        assert leg.low <= x[:, axis].min() and x[:, axis].max() <= leg.high
        assert all(
            abs(d[:, axis]).max() <= limit * (1 + 1e-9) for d, limit in zip(derivatives, leg.limits, strict=True)
        )
    assert np.ptp(x[:, 0]) == pytest.approx(span)
    assert np.allclose(np.gradient(x, 1e-3, axis=0), derivatives[0], atol=400 * 1e-6 / 5)  # so no move jumps
    directions = np.sign(derivatives[0][:, 0])
    assert np.count_nonzero(np.diff(directions[directions != 0])) >= 4


def test_a_tour_stops_where_it_is_asked_to():
    tour = plan_tour([Leg(0.0, 0.2, 0.02, LIMITS, [0.1234, 0.0567])], TIMING, [0])[0]
    stops = tour.position[tour.velocity == 0].unique().numpy()
    assert all(abs(stops - wanted).min() < 1e-12 for wanted in (0.1234, 0.0567))


def test_quick_timing_keeps_every_limit_and_is_nearly_the_fastest():
    products = np.cumprod(10 ** np.random.default_rng(0).uniform(0.5, 3, (200, 4)), 1)
    windows = quick_window_lengths(products)
    n1, n2, n3, n4 = windows.T
    assert (windows.cumprod(1) >= products).all() and (n2 >= n3 + n4).all() and (n1 >= n2 + n3 + n4).all()
    assert (windows.sum(1) <= 1.05 * np.array([sum(window_lengths(row)) for row in products]) + 8).all()


def test_a_tour_has_many_stops_of_both_kinds_and_both_short_and_long_moves_and_rests():
    leg, timing = Leg(-0.1, 0.3, 0.02, LIMITS, []), replace(TIMING, samples=10000)
    for seed in range(5):
        route = plan_tour([leg], timing, [seed])[1][0]
        lengths, rests = np.diff(route[:, 0]), route[1:, 5]
        turns = lengths[1:] * lengths[:-1] < 0
        assert min(turns.sum(), (~turns).sum()) >= 6
        assert abs(lengths).min() < 0.02 < 0.1 < abs(lengths).max() and rests.min() < 25 < 70 < rests.max()


def test_a_tour_that_is_slowed_keeps_its_stops_while_there_is_time():
    leg = Leg(0.0, 0.1, 0.02, LIMITS, [])
    route = plan_tour([leg], TIMING, [0])[1][0]
    tour, (slower,) = plan_tour([replace(leg, limits=LIMITS / [1.2, 2, 1, 1], planned=route)], TIMING, [1])
    assert np.array_equal(slower[: len(route) // 2, 0], route[: len(route) // 2, 0])
    assert tour.acceleration.abs().max() <= 3 + 1e-9 and len(tour.position) <= TIMING.samples


@pytest.mark.parametrize("pick", [np.argmin, np.argmax])
def test_no_choice_of_moves_crowds_the_stops_in_one_place(pick):
    def choice(axis, route, moves, seconds):
        assert (moves[:, 1:5] <= LIMITS).all() and (seconds > 0).all()
        return int(pick(abs(moves[:, 0] - route[-1, 0])))

    routes = [plan_tour([Leg(0.0, 0.2, 0.02, LIMITS, [])], TIMING, [seed], choice)[1][0] for seed in range(8)]
    counts = np.histogram(np.concatenate(routes)[:, 0], 4, (0, 0.2))[0]
    assert counts.min() > 0.15 * counts.sum()


def test_a_tour_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="longest_trial"):
        plan_tour([Leg(0.0, 0.2, 0.02, LIMITS, [])], Timing(300, 40, 1e-3), [0])


def test_an_axis_that_stands_still_is_offered_no_moves():
    leg = Leg(0.0, 0.0, np.float64(0), np.ones(4))
    assert not len(plan_tour([leg], Timing(5000, 10, 1e-2), [0], lambda *_: pytest.fail("offered"))[1][0])
