"""The GP of linear observations against the closed form, and as a model for GPyTorch and BoTorch."""

import copy

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import multivariate_normal

from gpsnap_torch import Schedule
from gpsnap_torch.gp import IntegratedVariance, MutualInformation, PosteriorVariance
from gpsnap_torch.gp.series import Columns, SeriesPrior, Sizes
from gpsnap_torch.terms.surface import Features

GRID = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]


@pytest.fixture(scope="module")
def learned(written):
    def force(x, v, a, t):
        return (10 + np.sin(20 * x)) * a + (20 - 9 * x) * v + 3 * np.sin(2 * np.pi * x / 0.024)

    return written.fit(written.record(force, noise=1.0))[1]


@pytest.fixture
def schedule(learned):
    return copy.copy(learned)


def test_the_prior_of_the_weights_is_that_of_the_kernel():
    degrees, one = tuple((n,) for n in range(15)), torch.ones(15, dtype=torch.float64)
    prior = SeriesPrior(
        Columns((0,) * 15, (0,) * 15, degrees, (0,) * 15), Sizes(0 * one, 4 * one, 1e30 * one, 0 * one, one), "rbf"
    )
    prior.parts[0].kernel.base_kernel.lengthscale = 0.3
    phi = Features(GRID.new_tensor([[0, 1]]), degrees)(GRID)
    assert (phi @ prior.covariance() @ phi.T).detach() == pytest.approx(
        4 * (-((GRID - GRID.T) ** 2) / 0.18).exp(), abs=1e-6
    )


def test_the_posterior_and_the_likelihood_are_the_closed_forms(schedule):
    model = schedule.model
    rows, values, prior = (part.numpy() for part in (model.train_inputs[0], model.train_targets, model.prior()))
    covariance = np.linalg.solve(np.eye(len(prior)) + prior @ rows.T @ rows, prior)
    mean, found = model.train().weights()
    assert (mean.numpy() - covariance @ rows.T @ values) / covariance.diagonal() ** 0.5 == pytest.approx(0, abs=1e-3)
    assert found.diagonal().numpy() == pytest.approx(covariance.diagonal(), rel=1e-3)
    evidence = model.likelihood(model.train()(*model.train_inputs)).log_prob(model.train_targets).item()
    whole = rows @ prior @ rows.T + np.eye(len(rows))
    assert evidence == pytest.approx(multivariate_normal(cov=(whole + whole.T) / 2).logpdf(values), abs=1e-3)


def test_the_model_is_what_predicts(schedule):
    model, found = schedule.model, schedule.predict(0.3 * GRID)
    x, y = schedule.to_model(0.3 * GRID, found.mean)
    assert isinstance(model, SingleTaskGP) and model.num_outputs == 2
    assert model.posterior(x).mean == pytest.approx(y) and pytest.approx(y) == model(x).mean.T
    assert schedule.to_model(0.3 * GRID, found.mean + found.std)[1] - y == pytest.approx(
        model.posterior(x).variance.sqrt()
    )
    draws = schedule.sample(0.3 * GRID, 2000)
    assert draws.std(0) == pytest.approx(found.std, rel=0.1) and draws.mean(0) == pytest.approx(found.mean, rel=0.01)
    assert schedule.sample(0.3 * GRID, 200, prior=True).std(0).min() > found.std.max()
    miss, expected = schedule.leave_one_out()
    assert miss.shape == schedule.values.shape and (miss.abs() < 3 * expected).all()
    assert (schedule.predict(0.45).std > 3 * schedule.predict(0.3).std).any()


def test_a_refit_changes_the_force_and_the_file_of_that_schedule_alone(schedule, learned, written, tmp_path):
    move, model = written.moves(), schedule.model
    before = learned.feedforward_along(move, move)
    for part in model.covar_module.axes[0].parts:
        part.kernel.outputscale = 1e-9
    model.train()
    flat = schedule.feedforward_along(move, move)
    assert schedule.predict(0.3 * GRID).mean[:, 1].std() < 0.01 and (flat - before).abs().max() > 1
    assert not schedule.drive.forces[0].coefficients.weights.equal(learned.drive.forces[0].coefficients.weights)
    schedule.save(tmp_path / "flat.json")
    assert Schedule.load(tmp_path / "flat.json").feedforward_along(move, move) == pytest.approx(flat, abs=1e-6)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert schedule.feedforward_along(move, move) == pytest.approx(before, abs=0.3)
    assert learned.feedforward_along(move, move).equal(before)


def test_an_observation_at_a_position_is_a_kalman_update(schedule):
    model, x = schedule.model, GRID[7:8]
    before = model.posterior(x)
    prior, noise = before.distribution.covariance_matrix, before.variance
    after = model.condition_on_observations(x, before.mean + noise.sqrt(), noise=noise).posterior(x)
    gain = prior @ torch.linalg.inv(prior + noise[0].diag())
    assert (after.mean - before.mean)[0] == pytest.approx(gain @ noise[0].sqrt(), rel=1e-3)
    assert after.variance[0] == pytest.approx((prior - gain @ prior).diagonal(), rel=1e-3)


@pytest.mark.parametrize("kind", [PosteriorVariance, IntegratedVariance, MutualInformation])
def test_the_acquisitions_take_pending_points_fantasies_and_gradients(schedule, kind):
    model = schedule.model
    chosen, _ = optimize_acqf_discrete(kind(model), q=2, choices=GRID)
    fantasies = model.fantasize(chosen, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert kind(fantasies)(GRID[:, None]) == pytest.approx(
        kind(model, X_pending=chosen)(GRID[:, None]), rel=1e-3, abs=1e-6
    )
    x = GRID[3:5, None].clone().requires_grad_()
    assert torch.autograd.grad(kind(model)(x).sum(), x)[0].abs().min() > 0


def test_botorchs_own_acquisitions_work(schedule):
    def optimistic(model):
        weights = model.train_targets.new_tensor([0.0, 1.0])
        return UpperConfidenceBound(model, beta=1.0, posterior_transform=ScalarizedPosteriorTransform(weights))

    peak = np.pi / 40  # of the mass
    assert schedule.suggest(2, acquisition=optimistic)[0].item() == pytest.approx(peak, abs=0.01)
    best, _ = optimize_acqf(optimistic(schedule.model), GRID[[0, -1]], q=1, num_restarts=2, raw_samples=16)
    assert 0.3 * best.item() == pytest.approx(peak, abs=0.01)
