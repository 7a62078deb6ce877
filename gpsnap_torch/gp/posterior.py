"""Every θₖ(ρ) in physical units, around the dimensionless GP of linear observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.designs import Box
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.linear import LinearGP, Outputs
from gpsnap_torch.gp.records import Prediction, outside
from gpsnap_torch.gp.regression import draws
from gpsnap_torch.gp.series import Columns, SeriesKernel, SeriesPrior, Sizes
from gpsnap_torch.gp.settings import exact
from gpsnap_torch.tensors import as_tensor, identity
from gpsnap_torch.terms.surface import Features, Surface, order_of

_BEYOND = 0.01  # of the range: how far a series is continued past its ends, so that it has slopes there
_FORGOTTEN = 0.3  # of the range: how far beyond it the uncertainty is the prior's again


@dataclass(frozen=True, eq=False)
class AxisEvidence:
    """What the recordings say of one axis's weights w = `centre` + `unit` v: `values` = `rows` v + N(0, I).

    Attributes:
        parameters: the indices in the basis of its first signals.
        rows: upper triangular, `(weights, weights)`.
        values: `(weights,)`, as are the next three.
        effect: the mean squared tracking error that a unit of each weight causes.
        state: the fitted hyperparameters, as plain lists; None before the fit.
    """

    columns: Columns
    parameters: tuple[int, ...]
    rows: Tensor
    values: Tensor
    centre: Tensor
    unit: Tensor
    effect: Tensor
    sizes: Sizes
    kernel: KernelChoice
    state: dict[str, Any] | None = None

    def prior(self) -> SeriesPrior:
        with exact(), torch.no_grad():
            prior = SeriesPrior(self.columns, self.sizes, self.kernel)
            for name, parameter in prior.named_parameters() if self.state else ():
                parameter.copy_(as_tensor(self.state[name], name, parameter).reshape(parameter.shape))  # type: ignore[index]
        return prior

    def model(self) -> LinearGP:
        return LinearGP(self.rows, self.values, SeriesKernel(self.prior()))

    @cached_property
    def belief(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and covariance of v."""
        return self.model().weights()

    @property
    def weights(self) -> Tensor:
        """The posterior mean of w."""
        return self.centre + self.unit * self.belief[0]

    def fitted(self) -> "AxisEvidence":
        """With the hyperparameters that maximise the marginal likelihood."""
        model = self.model()
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return replace(self, state=_state(model.covar_module.axes[0]))

    def without(self, unused: Tensor, at: Tensor | float = 0.0) -> "AxisEvidence":
        """With the flagged weights `(weights,)` held `at` a value."""
        shift = (at - self.centre) * unused
        values, used = self.values - self.rows @ (shift / self.unit), self.sizes.used * ~unused
        return replace(self, values=values, centre=self.centre + shift, sizes=replace(self.sizes, used=used))

    def surface(self, weights: Tensor, bounds: Tensor, signals: range) -> Surface:
        """The series of some `signals`, for `weights` w `(weights,)`."""
        columns = self.columns
        own = [j for j, signal in enumerate(columns.signal) if signal in signals]
        degrees = tuple(sorted(dict.fromkeys([(0,) * len(bounds), *(columns.degrees[j] for j in own)]), key=order_of))
        index = {n: k for k, n in enumerate(degrees)}
        table = weights.new_zeros(len(degrees), len(signals))
        table[[index[columns.degrees[j]] for j in own], [columns.signal[j] - signals.start for j in own]] = weights[own]
        return Surface(Features(bounds, degrees), table)


@dataclass(frozen=True, eq=False)
class Evidence:
    """That of all `axes`, and `positions` `(points, d)` that stand for everywhere that was recorded."""

    axes: tuple[AxisEvidence, ...]
    positions: Tensor


class Posterior:
    """One `LinearGP` for all axes. Its outputs are the parameters that vary, less their mean, in units of their spread.

    Args:
        held: the indices of the parameters that do not vary with position.
        state: what `state()` returned; by default that of `data`.
    """

    def __init__(self, data: Evidence, box: Box, held: Sequence[int], state: Any = None) -> None:
        states = [axis.state for axis in data.axes] if state is None else state["axes"]
        axes = [a if a.state == s else replace(a, state=s) for a, s in zip(data.axes, states, strict=True)]
        self.data, self.box = replace(data, axes=tuple(axes)), box
        self._centre, self._unit, effect, values = (
            torch.cat([getattr(axis, key) for axis in axes]) for key in ("centre", "unit", "effect", "values")
        )
        features, index, present = _series(axes, box)
        self._theta = theta = Outputs(
            features,
            index,
            self._unit[index] * present,
            self._centre[index] * present,
            effect[index[:, 0]],
            box.to_unit(data.positions),
        )
        # The outputs' origins and scales follow from the data, and so stay as they are in a refit.
        self._free = free = [k for k in range(len(index)) if k not in held]
        self._scale = scale = (theta.gain[:, 0] * (torch.cat([a.sizes.spread for a in axes])[index[:, 0]] + 1).sqrt())[
            free
        ]
        self._origin, first = theta.centre[free, 0], identity(index.shape[1], scale)[0]
        gain, centre = (part / scale[:, None] for part in (theta.gain[free], theta.centre[free] * (1 - first)))
        outputs = Outputs(features, index[free], gain, centre, theta.importance[free] * scale.square(), theta.nodes)
        means, covariances = zip(*(axis.belief for axis in axes), strict=True)
        rows, kernel = torch.block_diag(*(axis.rows for axis in axes)), SeriesKernel(*(axis.prior() for axis in axes))
        self.model = LinearGP(rows, values, kernel, outputs, (torch.cat(means), torch.block_diag(*covariances)))

    def state(self) -> dict[str, Any]:
        """The hyperparameters, as plain lists."""
        return {"axes": [_state(axis) for axis in self.model.covar_module.axes]}

    def weights(self) -> tuple[Tensor, ...]:
        """The posterior mean of w, for each axis."""
        return (self._centre + self._unit * self.model.weights()[0]).split([len(a.centre) for a in self.data.axes])

    def outputs(self, values: Tensor) -> Tensor:
        """The model's outputs `(..., outputs)` for parameters `(..., parameters)`."""
        return (values[..., self._free] - self._origin) / self._scale

    def mean(self, positions: Tensor) -> Tensor:
        return self._theta.features(self.box.to_unit(positions)) @ self._theta.series(self.model.weights()[0]).T

    def predict(self, positions: Tensor) -> Prediction:
        x, theta = self.box.to_unit(positions), self._theta
        phi, covariance = theta.features(x), theta.covariance(self.model.weights()[1])
        variance = torch.stack([(phi @ own * phi).sum(-1) for own in covariance], -1).clamp_min(0)
        if (beyond := (x - x.clamp(0, 1)).square().sum(-1, keepdim=True)).any():
            unknown = theta.covariance(self.model.prior()).diagonal(0, 1, 2)[:, 1:].sum(-1)
            variance = variance - unknown * (-beyond / _FORGOTTEN**2).expm1()
        return Prediction(self.mean(positions), variance.sqrt(), outside(positions, self.data.positions, self.box.span))

    def sample(self, positions: Tensor, count: int, prior: bool, seed: int) -> Tensor:
        """`(count, points, parameters)` at `positions` `(points, d)`."""
        mean, covariance = (0 * self._unit, self.model.prior()) if prior else self.model.weights()
        size = covariance.diagonal().clamp_min(1e-300).sqrt()
        drawn = mean + size * draws(0 * mean, covariance / size / size[:, None], count, seed)
        return self._theta.features(self.box.to_unit(positions)) @ self._theta.series(drawn).mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """θ at each of the `positions` minus what the prior makes of θ at the others, and the deviation to expect."""
        theta, found = self._theta, self.predict(self.data.positions)
        phi = theta.features(theta.nodes)
        covariance = phi @ theta.covariance(self.model.prior()) @ phi.T + found.std.T.square().diag_embed()
        jitter = 1e-14 * covariance.amax((1, 2), keepdim=True) + 1e-200
        precision = torch.linalg.inv(covariance + jitter * identity(len(phi), phi))
        certainty, change = precision.diagonal(0, 1, 2), found.mean.T - theta.centre @ phi.T
        return ((precision @ change[..., None])[..., 0] / certainty).T, certainty.rsqrt().T

    def tracking_error(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        raise InputError("this schedule was learned from tours or logs, and has no trained move; see `assess`.")


def _series(axes: Sequence[AxisEvidence], box: Box) -> tuple[Features, Tensor, Tensor]:
    """The features of the basis's parameters, the index `(parameters, features)` of each weight, and which exist."""
    entries, first = [], 0
    for axis in axes:
        pairs = enumerate(zip(axis.columns.signal, axis.columns.degrees, strict=True), first)
        entries += [(axis.parameters[k], degrees, j) for j, (k, degrees) in pairs if k < len(axis.parameters)]
        first += len(axis.centre)
    parameters, used, weights = zip(*entries, strict=True)
    degrees = tuple(sorted(dict.fromkeys(used), key=order_of))
    index = torch.full((max(parameters) + 1, len(degrees)), -1, device=box.low.device)
    index[list(parameters), list(map(degrees.index, used))] = index.new_tensor(weights)
    return Features(box.low.new_tensor([[0.0, 1.0]] * len(box.low)), degrees, _BEYOND), index.clamp_min(0), index >= 0


def _state(prior: torch.nn.Module) -> dict[str, Any]:
    return {name: value.tolist() for name, value in prior.named_parameters()}
