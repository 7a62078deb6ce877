import numpy as np
import pytest
import torch
from common import preset
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from gpsnap_torch import Campaign
from gpsnap_torch.learning.least_squares import outside
from gpsnap_torch.learning.moves.behaviour import examine
from gpsnap_torch.learning.moves.correction import Corrector, regress
from gpsnap_torch.learning.moves.estimate import corrected_step
from gpsnap_torch.learning.moves.visit import Visit
from gpsnap_torch.systems.lifted import filter_columns

TRIED = torch.tensor([[0.16, 0.0], [0.155, 2e-5]], dtype=torch.float64)


@pytest.fixture(scope="module")
def problem():
    return Campaign.create(None, preset("beam") | {"model": {"mass": 0.16}}).definition.problem


def visit_of(problem, loop, parameters, added):
    errors = loop.error(problem.reference.position, torch.einsum("nip,tp->tni", problem.psi, parameters)) + added
    return Visit(problem, parameters, errors, errors.new_zeros(len(errors), 1))


def white(count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(0, 1e-8, (count, 654, 1)))


@pytest.mark.parametrize("trials", [1, 2])
def test_the_corrected_response_is_the_true_one(problem, beam, trials):
    loop, corrector = beam[1].loop([0.25]), Corrector(problem)
    true = filter_columns(loop.process_sensitivity, problem.psi)
    behaviour, correction = examine(problem, corrector, visit_of(problem, loop, TRIED[:trials], white(trials)))
    before, after = (
        (j - true).norm(dim=0) / true.norm(dim=0) for j in (problem.response, corrector.response(correction.mean))
    )
    assert before[0, 1] > 0.5
    assert after.max() < 0.1
    assert (behaviour.disturbed, behaviour.linear) == (False, True)


def test_a_force_that_repeats_costs_the_level_and_nothing_else(problem, beam):
    loop = beam[1].loop([0.25])
    drag = loop.process_sensitivity.simulate(3e-4 * problem.reference.velocity.sign())
    parameters = torch.cat([TRIED, TRIED[1:], 1.1 * TRIED[1:]])
    behaviour, _ = examine(problem, Corrector(problem), visit_of(problem, loop, parameters, white(4) + drag))
    assert (behaviour.disturbed, behaviour.linear, behaviour.level_holds.item()) == (True, True, False)


def test_the_covariance_is_the_scatter_under_coloured_noise(problem, beam):
    loop, corrector, parameters = beam[1].loop([0.25]), Corrector(problem), TRIED[[0, 1, 1]]
    found, predicted = [], []
    for seed in range(24):
        raw = np.random.default_rng(seed).normal(0, 1e-6, (3, 2000, 1))
        shaking = signal.sosfilt(signal.butter(2, [2, 30], "band", fs=1000, output="sos"), raw, axis=1)[:, -654:]
        visit = visit_of(problem, loop, parameters, white(3, seed) + torch.from_numpy(shaking.copy()))
        behaviour, correction = examine(problem, corrector, visit)
        assert (behaviour.disturbed, behaviour.linear) == (True, True)
        site = corrected_step(problem, corrector, visit, behaviour, correction)
        found.append(site.parameters.numpy())
        predicted.append(site.covariance.diagonal().numpy())
    assert np.std(found, 0) == pytest.approx(np.mean(predicted, 0) ** 0.5, rel=0.4)


def test_the_regression_finds_its_noise_and_the_least_squares_covariance():
    rng = np.random.default_rng(0)
    columns, true = rng.standard_normal((2000, 5)), rng.normal(0, 0.3, 5)
    target = columns @ true + rng.normal(0, 1e-3, 2000)
    block = torch.from_numpy(np.column_stack([columns, target]))[None]
    fit = regress([block], [block.new_tensor([1e-9])], torch.zeros(5))
    assert fit.noise[0].sqrt().item() == pytest.approx(1e-3, rel=0.05)
    assert np.allclose(fit.mean[0], linalg.lstsq(columns, target)[0], rtol=1e-6)
    assert np.allclose((fit.root @ fit.root.mT)[0] / fit.noise[0], linalg.inv(columns.T @ columns), atol=1e-9)


@given(st.integers(0, 999))
def test_what_is_outside_ignores_scale_and_dependence(seed):
    rng = np.random.default_rng(seed)
    columns, targets = rng.standard_normal((30, 3)), rng.standard_normal((30, 2))
    awkward = np.column_stack([columns * [1e-9, 1, 1e9], columns.sum(1), np.zeros(30)])
    expected = targets - columns @ linalg.lstsq(columns, targets)[0]
    assert np.allclose(outside(torch.from_numpy(awkward), torch.from_numpy(targets)), expected)
