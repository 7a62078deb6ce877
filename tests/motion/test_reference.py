import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsnap_torch import Basis, InputError, plan_move


def between(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


moves = st.tuples(between(1e-7, 0.5), between(0.05, 2), between(0.5, 50), between(10, 1e4), between(300, 1e7))


@settings(max_examples=150)
@given(moves, st.sampled_from([-1, 1]), st.sampled_from(["exact", "euler"]))
def test_every_move_keeps_its_limits_and_ends_on_target(move, sign, integration):
    distance, *limits = move
    plan = plan_move(sign * distance, *limits, 1e-3, integration=integration)
    assert plan.position[0] == 0
    assert plan.position[-1] == sign * distance
    assert (sign * plan.position.diff(dim=0) >= -1e-12 * distance).all()
    for signal, limit in zip((plan.velocity, plan.acceleration, plan.jerk, plan.snap), limits, strict=True):
        assert signal.abs().max() <= limit * (1 + 1e-9)
        assert signal[-1] == 0


@given(moves)
def test_exact_samples_obey_taylors_formula(move):
    plan, h = plan_move(*move, 1e-3), 1e-3
    step = plan.velocity * h + plan.acceleration * h**2 / 2 + plan.jerk * h**3 / 6 + plan.snap * h**4 / 24
    assert np.allclose(plan.position.diff(dim=0), step[:-1], rtol=0, atol=1e-12 * move[0])


@given(moves)
def test_the_timing_is_the_same_in_micrometres(move):
    metres, micrometres = plan_move(*move, 1e-3), plan_move(*(1e6 * value for value in move), 1e-3)
    assert metres.snap.sign().tolist() == micrometres.snap.sign().tolist()


def test_the_papers_move():
    plan = plan_move(5e-4, 1e-3, 1e-2, 0.25, 20, 1e-3, integration="euler")
    switches = np.flatnonzero(np.diff(plan.snap[:, 0].numpy())) + 1
    assert len(plan.position) == 654
    assert np.diff([0, *switches])[[0, 1, 3, 7]].tolist() == [13, 27, 47, 347]


def test_raising_the_velocity_limit_never_slows_the_move_or_makes_it_jump():
    plans = {limit: plan_move(0.04, limit, 10, 800, 64000, 2e-4) for limit in np.linspace(0.3, 0.8, 250)}
    changes = np.diff([len(plan.position) for plan in plans.values()])
    assert changes.max() == changes[-1] == 0
    assert changes.min() >= -6
    assert all(plan.velocity.max() <= limit * (1 + 1e-12) for limit, plan in plans.items())


def test_rests_and_axes_that_take_turns():
    plan = plan_move([1e-3, 0, -2e-3], 0.1, 1, 50, 5e3, 1e-3, lead_in=0.02, settle=0.03)
    first, last = (np.flatnonzero(plan.snap[:, axis]) for axis in (0, 2))
    assert (first[0], last[0] - first[-1], len(plan.snap) - last[-1]) == (20, 31, 32)
    assert not plan.position[:, 1].any()


@pytest.mark.parametrize(
    ("change", "message"), [({"jerk": 0}, "positive"), ({"distance": np.nan}, "NaN"), ({"velocity": 1e-9}, "limit is")]
)
def test_bad_moves_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        plan_move(**{"distance": 1, "velocity": 1, "acceleration": 1, "jerk": 1, "snap": 1} | change, sample_time=1e-3)


def test_basis_columns():
    plan = plan_move(-1e-3, 0.1, 1, 50, 5e3, 1e-3, lead_in=0.01, settle=0.01)
    terms, snap = ["coulomb", "offset", "preview", "drag"], plan.snap[:, 0].numpy()
    basis = Basis(terms, preview=[-2, 3], custom={"drag": lambda move: move.velocity**2})
    velocity = plan.velocity[:, 0].numpy()
    expected = [np.sign(velocity), np.ones_like(snap), np.roll(snap, 2), np.roll(snap, -3), velocity**2]
    assert basis.names == ("coulomb", "offset", "preview[-2]", "preview[+3]", "drag")
    assert np.array_equal(basis.to_dense(plan)[:, 0].T, expected)


def test_a_term_is_a_matrix_from_axes_to_inputs():
    plan = plan_move([1e-3, 2e-3], 0.1, 1, 50, 5e3, 1e-3)
    basis = Basis(axes=["y", "yaw"], structure={"snap": [[1, 0], [1, 0]]})
    assert basis.names[4:] == ("snap[y,y]", "snap[yaw,y]")
    expected = plan.acceleration.numpy() @ [[1, 3], [2, 4]] + plan.snap.numpy() @ [[5, 6], [0, 0]]
    assert np.allclose(basis.apply(plan, [1, 2, 3, 4, 5, 6]), expected)
    with pytest.raises(InputError, match="did you mean 'snap'"):
        Basis(["snapp"])


@pytest.mark.parametrize("snap", [1e5, 1e6, 1e8, 1e12])
def test_with_ample_snap_a_move_is_as_quick_as_an_s_curve(snap):
    move = plan_move(0.1, 0.5, 5.0, 100.0, snap, 1e-3)
    assert (move.velocity.abs() > 1e-12).sum().item() == pytest.approx(1e3 * (0.1 / 0.5 + 0.5 / 5 + 5 / 100), abs=2)
