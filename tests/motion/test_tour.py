import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsnap_torch import InputError
from gpsnap_torch.motion.tour import Leg, Timing, plan_tour, reach

LIMITS = np.array([0.25, 6.0, 400.0, 5e4])
TIMING = Timing(4000, 40, 1e-3)


@settings(max_examples=15)
@given(st.floats(0, 1), st.floats(0.02, 0.25), st.floats(0.005, 0.02), st.integers(0, 1000))
def test_a_tour_covers_its_range_both_ways_within_every_limit(start, span, distance, seed):
    legs = [Leg(-start * span, (1 - start) * span, distance, LIMITS, []), Leg(-0.01, 0.01, 0.01, LIMITS / 2)]
    assert span < reach(distance, LIMITS, TIMING)
    tour = plan_tour(legs, TIMING, [seed])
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
    tour = plan_tour([Leg(0.0, 0.2, 0.02, LIMITS, [0.1234, 0.0567])], TIMING, [0])
    stops = tour.position[tour.velocity == 0].unique().numpy()
    assert all(abs(stops - wanted).min() < 1e-12 for wanted in (0.1234, 0.0567))


def test_a_tour_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="longest_trial"):
        plan_tour([Leg(0.0, 0.2, 0.02, LIMITS, [])], Timing(300, 40, 1e-3), [0])
