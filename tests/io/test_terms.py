"""Each term's signals against a plain loop or a closed form, their gradients, and a user's own term."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from logged_moves import record, s_curves
from numpy.polynomial.chebyshev import chebval2d, chebvander
from scipy.signal import lfilter
from tours import begin

from gpsnap_torch import Campaign, InputError, Schedule, learn, plan_move
from gpsnap_torch.io import export
from gpsnap_torch.io.exports.own_code import coded_signals
from gpsnap_torch.motion.reference import differenced, stacked, unstacked
from gpsnap_torch.study import reference_axis
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.cogging import Gravity, Offset, Wave
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.forces import restored_terms
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.memory import pulses, slip_states
from gpsnap_torch.terms.stops import Stops
from gpsnap_torch.terms.surface import Features, Surface, chebyshev, degrees_up_to

TERMS = [
    Offset(),
    Wave(0.024),
    Wave(0.024, 0.01),
    Friction((1e-4,), (1.0,), (0.01,), leads=(2e-3, 0.01)),
    Gravity(),
    Friction((1e-4, 2e-3), (0.4, 0.6), (0.01, 0.05), (0.004,)),
    Stops(1e-4, 0.01, (0.1, 0.05, 0.02, 0.01), (1e-3, 4e-3)),
    Backlash(1e-4, 0.5, (1e-3, 4e-3)),
    Coriolis(2, (1,)),
]


class Drag(Term):
    """Of the air."""

    def signals(self, move, axis):
        return move.velocity[:, axis] * move.velocity[:, axis].abs()

    def code(self, code, axis):
        v = code.setpoint("velocity", axis)
        return [f"{v} * {v} * {code('sign', v)}"]


@given(st.integers(0, 1000))
def test_slip_states_and_pulses_are_their_recursions(seed):
    x, z = np.random.default_rng(seed).normal(size=60).cumsum(), [0.0]
    for step in np.diff(x):
        z.append(np.clip(z[-1] + step / 1.5, -1, 1))
    assert slip_states(torch.from_numpy(x), [1.5])[0].numpy() == pytest.approx(z)
    first = lfilter([1 / 3], [1, -2 / 3], x)
    expected = [x - first, first - lfilter([1 / 6], [1, -5 / 6], first)]
    assert pulses(torch.from_numpy(x), [2e-3, 5e-3], 1e-3).numpy() == pytest.approx(np.array(expected), abs=1e-9)


def test_a_surface_is_a_chebyshev_series_that_keeps_its_edge_values():
    x = torch.linspace(-1, 1, 50, dtype=torch.float64)
    assert chebyshev(x, 256).T.numpy() == pytest.approx(chebvander(x.numpy(), 256), abs=1e-10)
    degrees, table = degrees_up_to(5, [12, 2]), np.zeros((13, 3))
    weights = torch.arange(len(degrees), dtype=torch.float64)[:, None] + 1
    table[tuple(np.transpose(degrees))] = weights[:, 0]
    found = Surface(Features(x.new_tensor([[0, 2], [10, 30]]), degrees), weights)(x.new_tensor([[0.5, 25], [7, 0]]))
    assert found[:, 0].numpy() == pytest.approx(chebval2d([-0.5, 1], [0.5, -1], table))


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_term_has_a_prior_for_each_signal_and_survives_its_stored_form(term):
    move = plan_move([0.03, -0.01], 0.2, 3, 200, 2e4, 1e-3, start=0.0)
    assert term.signals(move, 0).shape == (len(term.priors()), len(move.position))
    assert restored_terms(json.loads(json.dumps([term.stored()])), {}) == (term,)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_term_has_the_right_gradient(term):
    signals = stacked(plan_move([0.03, 0.02], 0.2, 3, 200, 2e4, 1e-3, start=0.0))[:3, 7:220:50] + 1e-3
    assert torch.autograd.gradcheck(
        lambda x: term.signals(unstacked([*x, *x[:2]], 1e-3), 0) + 0 * x.sum(),
        signals.requires_grad_(),
        eps=1e-8,
        atol=1e-4,
    )


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_terms_code_gives_its_signals(term):
    move = plan_move([0.03, -0.01], 0.2, 3, 200, 2e4, 1e-3, start=0.0, lead_in=0.01, settle=0.05)
    assert coded_signals(term, move, 0) == pytest.approx(term.signals(move, 0).numpy(), abs=1e-9)


def test_a_users_own_term_in_tours_and_in_learn(tmp_path):
    config = reference_axis("air") | {"sample_time": 5e-4, "positions": {"x": [0.1, 0.2]}}
    config["reference"]["longest_trial"] = 3.0
    machine, terms = begin(config, 1)[1], {"drag": Drag()}
    config["learning"]["basis"].append("drag")

    def air(move):
        return 80 * move.velocity * move.velocity.abs()

    campaign = Campaign.create(tmp_path, config, terms=terms)
    trial = campaign.ask()
    played = differenced(trial.reference, 5e-4)
    campaign.tell(
        trial, machine.run(trial.position, trial.reference, trial.feedforward - air(played)).error, accept=True
    )
    path = s_curves(config, 3.0, 0, turning=0.3)
    log = record(machine, path, lambda _, move: 12 * move.acceleration - air(move))
    log["force"] += air(path)[:, 0].numpy()
    log["feedforward"] += air(path)[:, 0].numpy()
    tuning = learn(log, reference="setpoint", feedforward="feedforward", terms=terms)
    for schedule in (Campaign.open(tmp_path, terms=terms).schedule(), tuning.schedule):
        assert schedule.drive.forces[0].coefficients(path.position[::500])[:, -1].numpy() == pytest.approx(80, rel=0.03)

    tuning.schedule.save(tmp_path / "schedule.json")
    again = Schedule.load(tmp_path / "schedule.json", terms=terms)
    assert again.feedforward_along(path, path).equal(tuning.schedule.feedforward_along(path, path))
    exported = export(again, tmp_path / "drag.h")
    assert exported.files == [tmp_path / "drag.h"]
    assert not any("`code`" in warning for warning in exported.warnings)
    for text, expected in [("{0} * {0}", "differs from its `signals`"), ("{0} * fabs({0})", "could not be checked")]:
        other = type(
            "Other", (Drag,), {"code": lambda _, code, k, text=text: [text.format(code.setpoint("velocity", k))]}
        )
        loaded = Schedule.load(tmp_path / "schedule.json", terms={"drag": other()})
        assert expected in export(loaded, tmp_path / "drag.h").warnings[-1]
    for forgetful in (Campaign.open(tmp_path).ask, lambda: Schedule.load(tmp_path / "schedule.json").feedforward(0.1)):
        with pytest.raises(InputError, match="'drag' is your own; pass it again"):
            forgetful()
    with pytest.raises(InputError, match="one row for each prior"):
        Campaign.create(None, config, terms={"drag": type("Two", (Drag,), {"signals": lambda _, move, k: move.jerk})()})
