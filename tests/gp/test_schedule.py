import json

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsnap_torch import Basis, InputError, Schedule, StoreError, plan_move
from gpsnap_torch.gp import IntegratedVariance

ACQUISITIONS = ["variance", "integrated_variance", "mutual_information"]
FIVE, SHAPE, DENSE = np.linspace(0.01, 0.49, 5), np.array([-1, 0.3, 1, 0.3, -1]), np.linspace(0.01, 0.49, 49)


def test_the_posterior_is_gpytorchs_and_the_textbooks():
    model = Schedule.fit(FIVE, SHAPE, std=0.05, mean="zero").model
    kernel, x, at = model.covar_module.kernels[0], model.x.numpy(), np.linspace(0, 1, 8)[:, None]

    def k(a, b):
        return kernel.outputscale.item() * np.exp(-(((a - b.T) / kernel.base_kernel.lengthscale.item()) ** 2) / 2)

    weights = np.linalg.solve(k(x, x) + np.diag(model.noise[0]), k(x, at))
    expected = model.y.numpy() @ weights, np.diag(k(at, at) - k(at, x) @ weights)
    posterior = model.posterior(torch.tensor(at))
    assert isinstance(model, gpytorch.models.ExactGP)
    for ours in (model.moments(torch.tensor(at)), (posterior.mean.T, posterior.variance.T)):
        assert np.allclose(ours[0], expected[0])
        assert np.allclose(ours[1], expected[1])


@pytest.mark.parametrize("acquisition", ACQUISITIONS)
@pytest.mark.parametrize("size", [1e-17, 1e3])
def test_the_size_of_the_values_changes_nothing(size, acquisition):
    usual, scaled = Schedule.fit(FIVE, 3e-5 * SHAPE), Schedule.fit(FIVE, size * SHAPE)
    assert usual.suggest(acquisition=acquisition) == scaled.suggest(acquisition=acquisition)
    assert abs(usual.suggest(acquisition=acquisition).item() - FIVE).min() > 0.02
    assert np.allclose(usual.predict(DENSE).std / 3e-5, scaled.predict(DENSE).std / size, rtol=1e-4)


@pytest.mark.parametrize("acquisition", ACQUISITIONS)
@pytest.mark.parametrize(("positions", "value"), [([0.2], 3e-5), ([0.2], 0.0), ([0.0, 0.2, 0.4], 3e-5)])
def test_one_position_or_equal_values(positions, value, acquisition):
    schedule = Schedule.fit(positions, [value] * len(positions), bounds=[0, 1])
    prediction = schedule.predict([0.1, 0.9])
    assert np.allclose(prediction.mean, value, rtol=1e-9, atol=1e-100)
    assert prediction.std.isfinite().all()
    assert prediction.outside[1]
    assert schedule.suggest(acquisition=acquisition) > 0.55


@pytest.mark.parametrize("acquisition", ACQUISITIONS)
def test_three_of_seven_allowed_positions_differ(acquisition):
    allowed = np.linspace(0.01, 0.49, 7)
    chosen = Schedule.fit(FIVE, SHAPE).suggest(3, acquisition=acquisition, allowed=allowed)[:, 0].tolist()
    assert len(set(chosen)) == 3
    assert set(chosen) <= set(allowed)


def test_integrated_variance_is_what_an_observation_takes_away():
    model = Schedule.fit(FIVE, SHAPE, std=0.1).model
    nodes, x = torch.linspace(0, 1, 65, dtype=torch.float64)[:, None], torch.tensor([[0.4]], dtype=torch.float64)
    drop = model.moments(nodes)[1] - model.with_pending(x).moments(nodes)[1]
    assert IntegratedVariance(model)(x[None]).item() == pytest.approx(drop.mean().item(), rel=1e-5)


def test_a_botorch_acquisition_and_a_gpytorch_kernel_of_ones_own():
    schedule = Schedule.fit([0.0, 0.1, 0.2, 1.0], [0, 1, 0.5, 2], kernel=gpytorch.kernels.MaternKernel(nu=0.5))
    assert 0.4 < schedule.suggest(acquisition=PosteriorStandardDeviation) < 0.8
    kernel = gpytorch.kernels.RBFKernel() + gpytorch.kernels.LinearKernel()
    several = Schedule.fit(DENSE[::4], np.sin(DENSE[::4, None] * [5, 9]), kernel=kernel)
    assert np.allclose(several.predict(DENSE).mean, np.sin(DENSE[:, None] * [5, 9]), atol=0.02)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(["rbf", "matern", "matern32", "rq"]))
def test_noisy_smooth_values_are_recovered_within_their_uncertainty(seed, kernel):
    rng = np.random.default_rng(seed)
    x, phase = np.linspace(0.01, 0.49, 20), rng.uniform(0, 6)
    prediction = Schedule.fit(x, np.sin(9 * x + phase) + rng.normal(0, 0.02, 20), std=0.02, kernel=kernel).predict(
        DENSE
    )
    miss = abs(prediction.mean[:, 0].numpy() - np.sin(9 * DENSE + phase))
    assert miss.max() < 0.08
    assert (miss < 4 * prediction.std[:, 0].numpy()).all()


def test_each_output_finds_a_length_scale_per_variable():
    x = np.random.default_rng(0).random((40, 2))
    values = np.column_stack([np.sin(9 * x[:, 0]), 1e-9 * np.sin(9 * x[:, 1]), np.zeros(40)])
    lengths = Schedule.fit(x, values).model.covar_module.kernels[0].base_kernel.lengthscale[:, 0]
    assert lengths[0, 1] > 5 * lengths[0, 0]
    assert lengths[1, 0] > 5 * lengths[1, 1]


def test_samples_have_the_predicted_moments_and_are_seeded():
    schedule, at = Schedule.fit(FIVE, 1e-5 * SHAPE), [0.07, 0.2]
    draws, prediction = schedule.sample(at, 4000), schedule.predict(at)
    assert ((draws.mean(0) - prediction.mean).abs() < 0.1 * prediction.std).all()
    assert np.allclose(draws.std(0), prediction.std, rtol=0.05, atol=0)
    assert (schedule.sample(at, 4000, prior=True).std(0) > 2 * prediction.std).all()
    assert torch.equal(draws, schedule.sample(at, 4000))


def test_leaving_one_out_exposes_an_outlier():
    values = np.sin(8 * DENSE[::3]) + 0.3 * (np.arange(17) == 8)
    miss, std = Schedule.fit(DENSE[::3], values).leave_one_out()
    assert (miss / std).abs().argmax() == 8
    assert miss[8].item() == pytest.approx(0.3, abs=0.05)


def test_a_parameter_can_be_held_constant():
    schedule = Schedule.fit(FIVE, np.column_stack([2 + SHAPE / 100, SHAPE]), basis=Basis(), constant=["acceleration"])
    assert np.allclose(schedule.predict(FIVE).mean, np.column_stack([[2 + SHAPE.mean() / 100] * 5, SHAPE]), atol=1e-2)
    assert schedule.predict(DENSE).mean[:, 0].std() < 1e-12


def test_the_dynamic_form_is_the_second_derivative():
    step, basis = 1e-4, Basis(["snap"])
    move, path = plan_move(0.1, 1, 10, 200, 1e4, step), plan_move(0.8, 8, 80, 1600, 8e4, step, origin=0.1)
    nodes = np.linspace(0, 1, 15)
    schedule = Schedule.fit(nodes, np.sin(4 * nodes), basis=basis)
    delta = np.sin(4 * path.position.numpy())
    slope = np.diff(delta * move.acceleration.numpy(), axis=0) / step
    force = schedule.feedforward_along(path, move).numpy()
    assert abs(np.cumsum(force, 0)[:-1] * step - slope).max() < 0.01 * abs(slope).max()
    assert np.allclose(schedule.feedforward_along(path, move, form="frozen"), delta * move.snap.numpy(), atol=10)


def test_a_saved_schedule_loads_alone(gantry, tmp_path):
    schedule, at = gantry[0].schedule(), [[0.1, 2.0], [-0.6, 9.0]]
    schedule.save(tmp_path / "s.json")
    loaded = Schedule.load(tmp_path / "s.json")
    assert np.allclose(loaded.feedforward(at), schedule.feedforward(at), rtol=1e-9, atol=1e-9)
    assert np.allclose(loaded.predict(at).std, schedule.predict(at).std, rtol=1e-5, atol=0)
    assert torch.equal(loaded.suggest(), schedule.suggest())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"version": ', '"version": 9'), "upgrade"),
        (lambda text: text.replace("0.49", "0.48"), "checksum"),
        (lambda text: json.dumps([1]), "not a saved"),
    ],
)
def test_spoilt_files_are_refused(tmp_path, spoil, message):
    path = tmp_path / "s.json"
    Schedule.fit(FIVE, SHAPE).save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(StoreError, match=message):
        Schedule.load(path)


def test_mistakes_are_named():
    for mistake, message in [
        (lambda: Schedule.fit(FIVE, SHAPE[:4]), "expected positions"),
        (lambda: Schedule.fit(FIVE, SHAPE * np.nan), "NaN"),
        (lambda: Schedule.fit(FIVE, SHAPE, kernel="matren"), "did you mean 'matern'"),
        (lambda: Schedule.fit(FIVE, SHAPE).predict([[0.1, 0.2]]), r"expected shape \(..., 1\)"),
        (lambda: Schedule.fit(FIVE, SHAPE).feedforward(0.1), "no basis"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
