"""The GP as GPyTorch and BoTorch users meet it."""

import copy
import cProfile
import pickle
import pstats
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from botorch.fit import fit_gpytorch_mll
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.sampling import SobolQMCNormalSampler
from common import learn, preset
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import CosineKernel, Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from linear_operator.utils.errors import NotPSDError
from scipy.stats import multivariate_normal, norm

from gpsnap_torch import Campaign, InputError, Schedule, compare, run_campaign
from gpsnap_torch.gp import IntegratedVariance, MutualInformation, PosteriorVariance, refits
from gpsnap_torch.gp.checks import check_plug_ins

RHO, DENSE = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.55, 0.9, 1.0]), np.linspace(0, 1, 21)
GAP, GRID = torch.tensor([[0.75]], dtype=torch.float64), torch.tensor(DENSE)[:, None]
ACQUISITIONS = [PosteriorVariance, IntegratedVariance, MutualInformation]
KERNELS = {
    "scaled": ScaleKernel(RBFKernel()),
    "botorch": get_covar_module_with_dim_scaled_prior(1),
    "constrained": MaternKernel(lengthscale_constraint=GreaterThan(0.1)),
}


def truth(rho, outputs):
    return np.column_stack([3000 + np.sin(7 * rho), 1e-6 * np.cos(9 * rho)][:outputs])


def fitted(outputs, **options):
    return Schedule.fit(RHO, truth(RHO, outputs), **options)


def likelihood_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def own_part(schedule):
    return schedule.model.covar_module.kernels[0].base_kernel


@pytest.fixture(scope="module", params=[1, 2, "campaign"])
def schedule(request):
    if request.param == "campaign":
        return Schedule.load(Path(__file__).with_name("release_1") / "campaign.json")
    return fitted(request.param)


def test_a_campaigns_profile_shows_the_libraries_at_work():
    refits._states.clear()
    with cProfile.Profile() as profile:
        learn(preset("beam", learning={"max_trials": 3}))
    called = {(Path(file).stem, name) for file, _, name in pstats.Stats(profile).stats}
    assert {
        ("exact_gp", "__call__"),
        ("exact_prediction_strategies", "exact_prediction"),
        ("exact_marginal_log_likelihood", "forward"),
        ("prior", "log_prob"),
        ("fit", "fit_gpytorch_mll_scipy"),
        ("optimize", "optimize_acqf_discrete"),
    } <= called


def test_the_objective_is_the_marginal_likelihood_times_the_documented_priors():
    model = fitted(1, std=0.01).model.train()
    kernel, x = model.covar_module.kernels[0], model.x.numpy()
    length, signal = kernel.base_kernel.lengthscale.item(), kernel.outputscale.item()
    nugget = model.likelihood.excess.item()
    covariance = signal * np.exp(-(((x - x.T) / length) ** 2) / 2) + 10 + np.diag(model.noise[0].detach())
    expected = multivariate_normal(model.mean_module(model.x), covariance).logpdf(model.y[0])
    expected += norm(np.log([0.3, 1, 1e-6]), [0.8, 2, 5]).logpdf(np.log([length, signal, nugget])).sum()
    assert len(x) * likelihood_of(model)(model(model.x), model.train_targets).item() == pytest.approx(expected)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_usual_kernels_fit_and_are_left_untouched(kernel, outputs):
    before = copy.deepcopy(kernel.state_dict())
    mean, expected = fitted(outputs, kernel=kernel).predict(DENSE[:11]).mean, truth(DENSE[:11], outputs)
    assert (abs(mean.numpy() - expected) < 0.03 * np.ptp(expected, axis=0)).all()
    assert all(torch.equal(value, before[name]) for name, value in kernel.state_dict().items())


@pytest.mark.parametrize("name", ["botorch", "constrained"])
def test_a_campaign_learns_with_them(name, beam):
    campaign = Campaign.create(None, preset("beam", learning={"max_trials": 8}), kernel=KERNELS[name])
    run_campaign(campaign, beam[1])
    assert compare(campaign, beam[1]).worst_ratio() < 1.25


def test_a_fit_that_breaks_down_keeps_its_start():
    def astray(mll):
        mll.likelihood.excess = torch.tensor([1e3])
        raise NotPSDError

    schedule = fitted(1)
    before = schedule.state()
    fit_gpytorch_mll(likelihood_of(schedule.model), optimizer=astray)
    assert schedule.state() == before


def test_frozen_values_constraints_and_priors_are_respected():
    frozen = ScaleKernel(RBFKernel())
    frozen.base_kernel.lengthscale, frozen.outputscale = 0.125, 3.0
    whole = fitted(2, kernel=frozen.requires_grad_(False)).model.covar_module.kernels[0]
    assert np.allclose(whole.base_kernel.base_kernel.lengthscale, 0.125)
    assert np.allclose(whole.outputscale * whole.base_kernel.outputscale, 3.0)
    narrow = RBFKernel(lengthscale_constraint=Interval(0.02, 0.05, transform=None, initial_value=0.03))
    assert own_part(fitted(1, kernel=narrow * PeriodicKernel())).kernels[0].lengthscale <= 0.05 + 1e-8
    believed = MaternKernel(lengthscale_prior=GammaPrior(1e4, 1e5))
    assert own_part(fitted(1, kernel=believed)).lengthscale.item() == pytest.approx(0.1, rel=0.02)


class Lopsided(Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return torch.ones_like(x1[..., 0]) if diag else (-(x1 - x2.mT - 0.05).abs()).exp()


@pytest.mark.parametrize(
    ("kernel", "acquisition", "variables", "message"),
    [
        (RBFKernel(ard_num_dims=3), None, 2, "ard_num_dims=2"),
        (RBFKernel(batch_shape=torch.Size([2])), None, 1, "batch_shape"),
        (RBFKernel(active_dims=[4]), None, 1, "kernel: it cannot model 1 variable"),
        (CosineKernel(), None, 2, "positive semidefinite"),
        (Lopsided(), None, 1, "symmetric"),
        (None, PosteriorStandardDeviation, 1, "acquisition: .* 2 parameter.*posterior transform"),
        (None, lambda model: lambda X: X, 1, "one number"),
    ],
)
def test_what_cannot_work_is_refused(kernel, acquisition, variables, message):
    with pytest.raises(InputError, match=message):
        check_plug_ins(kernel, acquisition, variables, outputs=2)


def test_a_campaign_refuses_it_before_anything_is_stored(tmp_path):
    with pytest.raises(InputError, match="kernel: it cannot model"):
        Campaign.create(tmp_path / "run", "beam", kernel=Lopsided())
    assert not (tmp_path / "run").exists()


def test_changing_a_schedules_model_leaves_its_campaign_alone(beam):
    before, schedule = beam[0].schedule().state(), beam[0].schedule()
    own_part(schedule).lengthscale = 0.01
    assert beam[0].schedule().state() == before != schedule.state()


def test_the_outputs_are_centred_and_map_to_the_predictions(schedule):
    model, (low, high) = schedule.model, schedule.bounds.T
    x, y = schedule.to_model(schedule.positions, schedule.values)
    assert torch.equal(x, model.x)
    assert np.allclose(y.T, model.y)
    assert np.allclose(y.mean(0), 0, atol=1e-9)
    rho = torch.lerp(low, high, GRID)
    x, y = schedule.to_model(rho, schedule.predict(rho).mean)
    posterior = model.posterior(x)
    assert np.allclose(posterior.mean, y, atol=1e-8)
    assert np.allclose(posterior.variance.T, model.moments(x)[1], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kind", ACQUISITIONS)
def test_acquisitions_follow_conditioning_fantasies_and_pending_points(schedule, kind):
    model = schedule.model
    at = GAP.expand(1, model.x.shape[-1])
    probes = torch.cat([at, 0.9 * at, 0.2 * at])[:, None]
    before = kind(model)(probes)
    conditioned = kind(model.condition_on_observations(at, model.posterior(at).mean + 1))(probes)
    assert conditioned[0] < before[0] / 2
    fantasies = model.fantasize(at, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert kind(fantasies)(probes)[0] < before[0] / 2
    assert kind(fantasies, X_pending=probes[1])(probes)[1] < before[1] / 2
    assert np.allclose(kind(model, X_pending=at)(probes), conditioned, rtol=1e-5, atol=0)
    assert torch.equal(kind(model)(probes), before)


def test_conditioning_is_the_textbook_update():
    model = fitted(2).model
    (mean, variance), noise = model.moments(GAP), torch.full((1, 2), 0.01, dtype=torch.float64)
    after = model.condition_on_observations(GAP, mean.T + 1, noise=noise).moments(GAP)
    gain = variance / (variance + 0.01)
    assert np.allclose(after[0], mean + gain)
    assert np.allclose(after[1], (1 - gain) * variance)


@pytest.mark.parametrize("kind", ACQUISITIONS)
def test_botorch_chooses_a_batch_as_suggest_does(kind):
    schedule = fitted(2)
    chosen, _ = optimize_acqf_discrete(kind(schedule.model), q=2, choices=GRID)
    assert chosen[0] != chosen[1]
    assert torch.equal(chosen, schedule.suggest(2, acquisition=kind, allowed=GRID))


def test_botorch_optimises_by_gradient():
    schedule, cube = fitted(2), torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        chosen, _ = optimize_acqf(PosteriorVariance(schedule.model), cube, 2, 4, 64, sequential=True)
    assert np.allclose(chosen, schedule.suggest(2), atol=0.01)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_refit_recovers_and_the_schedule_follows_it(outputs, tmp_path):
    shared = fitted(outputs)
    schedule, before = copy.copy(shared), shared.predict(DENSE)
    own_part(schedule).lengthscale = 0.01
    schedule.model.train()
    assert (schedule.predict(GAP).std > 3 * shared.predict(GAP).std).all()
    assert torch.equal(shared.predict(DENSE).mean, before.mean)

    fit_gpytorch_mll(likelihood_of(schedule.model))
    after = schedule.predict(DENSE)
    assert ((after.mean - before.mean).abs() < before.std).all()
    assert np.allclose(after.std, before.std, rtol=0.3, atol=0)

    steps = {"step_limit": 3}
    fit_gpytorch_mll(likelihood_of(schedule.model), optimizer=fit_gpytorch_mll_torch, optimizer_kwargs=steps)
    assert not torch.equal(schedule.predict(DENSE).std, after.std)
    schedule.save(tmp_path / "s.json")
    assert torch.equal(Schedule.load(tmp_path / "s.json").predict(DENSE).std, schedule.predict(DENSE).std)


def test_global_settings_neither_matter_nor_change():
    expected, floor = fitted(2).predict(DENSE), gpytorch.settings.min_variance.value(torch.float64)
    with gpytorch.settings.fast_computations(True, True, True), gpytorch.settings.max_cholesky_size(0):
        prediction = fitted(2).predict(DENSE)
        assert gpytorch.settings.fast_computations.solves.on()
    assert torch.equal(prediction.mean, expected.mean)
    assert torch.equal(prediction.std, expected.std)
    assert gpytorch.settings.min_variance.value(torch.float64) == floor == 1e-10


def test_predictions_have_gradients_only_by_position():
    schedule, rho = fitted(1), torch.tensor([[0.25]], dtype=torch.float64, requires_grad=True)
    assert not schedule.predict(rho.detach()).std.requires_grad
    schedule.predict(rho).mean.backward()
    assert rho.grad.item() == pytest.approx(7 * np.cos(1.75), rel=0.01)


def test_a_used_schedule_can_be_pickled_and_copied(schedule):
    expected = schedule.predict(schedule.bounds.mean(-1)).std
    for twin in (pickle.loads(pickle.dumps(schedule)), copy.deepcopy(schedule)):
        assert torch.equal(twin.predict(schedule.bounds.mean(-1)).std, expected)
