"""Nearly exact values at the nodes of a grid, as tours give them."""

import numpy as np
import pytest
import torch
from pretend import PretendCuda
from scipy.linalg import solve_triangular

from gpsnap_torch import InputError, Schedule
from gpsnap_torch.gp.designs import design
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.schedule.file import Setup


def parameters(x, count):
    """Masses, constants and snap parameters in turn, and the standard deviation to which each is known."""
    u, v = x[:, 0], x[:, -1] * (x.shape[-1] - 1)
    kinds = [
        lambda k: (12 + 10 * v + 0.01 * (k + 2 * u).cos(), 1e-4),
        lambda k: (25 + 0 * u, 0.05),
        lambda k: (1e-5 * (k + 4 * u).cos() * (1 + v), 1e-8),
    ]
    values, std = zip(*(kinds[k % 3](k) for k in range(count)), strict=True)
    return torch.stack(values, -1), x.new_tensor(std)


def on_grid(variables, nodes, count):
    bounds = torch.tensor([[0.0, 1.0]] * variables, dtype=torch.float64)
    x = design("equispaced", nodes, bounds[:, 0])
    values, std = parameters(x, count)
    rng = np.random.default_rng(0)
    values = values + std * torch.tensor(rng.normal(size=values.shape))
    metric = (torch.eye(count) + 0.3 * torch.tensor(rng.random((count, count))).triu(1) / count) / std
    data = Observations(x, values, std.square().diag().expand(len(x), -1, -1), metric.expand(len(x), -1, -1))
    return Schedule(
        data, Setup(tuple(map(str, range(count))), tuple("xy"[:variables]), bounds, "rbf", "auto", (), None)
    )


@pytest.mark.parametrize(("variables", "nodes", "count"), [(1, 10, 3), (1, 60, 3), (2, 49, 9)])
def test_the_mean_is_within_the_noise_and_stops_are_spread(variables, nodes, count):
    schedule = on_grid(variables, nodes, count)
    expected, std = parameters(schedule.positions, count)
    assert ((schedule.predict_mean(schedule.positions) - schedule.values).abs() < 4 * std).all()
    assert ((schedule.predict_mean(schedule.positions) - expected) / std).square().mean() < 1.2
    between = design("random", 200, std[:variables])
    prediction = schedule.predict(between)
    assert ((prediction.mean - parameters(between, count)[0]).abs() < 2 * prediction.std).double().mean() > 0.85
    stops = schedule.suggest(12)
    assert len(stops.unique(dim=0)) == 12
    assert (stops.amax(0) - stops.amin(0) > 0.8).all()


def test_many_positions_are_predicted_in_pieces(monkeypatch):
    monkeypatch.setattr("gpsnap_torch.gp.model._CHUNK", 4000)
    schedule, x = on_grid(1, 10, 3), torch.linspace(0, 1, 600, dtype=torch.float64).reshape(2, 300, 1)
    whole, few = schedule.predict(x), schedule.predict(x[:, ::50])
    assert torch.equal(schedule.predict_mean(x), whole.mean)
    assert np.allclose(whole.mean[:, ::50], few.mean, rtol=1e-9, atol=0)
    assert np.allclose(whole.std[:, ::50], few.std, rtol=1e-4, atol=0)


def test_the_variance_of_exact_values_keeps_its_digits():
    rho = np.linspace(0, 1, 50)
    model, x = Schedule.fit(rho, np.sin(9 * rho)).model, torch.linspace(0.01, 0.99, 7, dtype=torch.float64)[:, None]
    prior = model.joint(torch.cat([model.x, x]), prior=True)[1][0].numpy()
    white = solve_triangular(np.linalg.cholesky(prior[:50, :50] + np.diag(model.noise[0])), prior[:50, 50:], lower=True)
    expected = np.diag(prior[50:, 50:] - white.T @ white)
    assert expected.max() < 1e-9
    assert np.allclose(model.moments(x)[1][0], expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("name", ["positions", "values", "std", "bounds"])
def test_nan_is_refused_on_an_accelerator(name):
    given = {"positions": [0.0, 1.0], "values": [1.0, 2.0], "std": [0.1, 0.1], "bounds": [0.0, 1.0]}
    given[name][1] = np.nan
    with PretendCuda(), pytest.raises(InputError, match=f"{name}: found NaN"):
        Schedule.fit(**{key: torch.tensor(value).cuda() for key, value in given.items()})


def test_three_levels_of_a_variable_do_not_bend_its_slope():
    x = torch.cartesian_prod(torch.linspace(0, 1, 9), torch.tensor([0, 0.5, 1])).double()
    schedule = Schedule.fit(x, 10 + 4 * x[:, 1] + x[:, 0] ** 3)
    assert schedule.predict([0.4, 0.2]).mean.item() == pytest.approx(10.864, abs=1e-5)
