"""θ(ρ) in physical units, around the dimensionless GP."""

from collections.abc import Iterator
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.designs import Box
from gpsnap_torch.gp.kernels import KernelChoice, build_kernel
from gpsnap_torch.gp.model import Marginals, ParameterGP
from gpsnap_torch.gp.records import Observations, Prediction, outside
from gpsnap_torch.gp.settings import exact
from gpsnap_torch.gp.tracking import EqualWeights, TrackingError, between, unavoidable
from gpsnap_torch.gp.trend import features, fit_trend
from gpsnap_torch.tensors import as_tensor, identity

_KEPT = ("trend", "trend_mask", "scale")


class Regression:
    """Independent GPs on φ = R θ, whose entries have unit and uncorrelated effects on the tracking error.

    Interpolating φ keeps parameters that can stand in for each other, such as shifted copies of snap, consistent.
    R is triangular with the held parameters last, so that the others make up for holding them. The model's outputs
    are the free entries of φ, less their mean, in units of their spread about the trend.

    Args:
        held: the indices of the parameters that do not vary with position.
        state: what `state()` returned for these observations or for the first of them; then nothing is fitted.
    """

    def __init__(
        self, data: Observations, box: Box, kernel: KernelChoice, zero_mean: bool, held: list[int], state: Any = None
    ) -> None:
        self.data, self.box, self._x = data, box, box.to_unit(data.positions)
        points, count = data.values.shape
        self._free, self._fitted = count - len(held), (state or {}).get("points", points)
        order = [k for k in range(count) if k not in held] + held
        r = eye = identity(count, data.values)
        if data.metric is not None:
            r = torch.linalg.qr(data.metric[: self._fitted].flatten(0, 1)[:, order], mode="r").R
        self._whiten = r @ eye[order]
        self._restore = eye[order].T @ torch.linalg.solve_triangular(r, eye, upper=True)
        phi, noise = self._whiten @ data.values.T, (self._whiten @ data.covariance * self._whiten).sum(-1).T
        self._effect = None if data.metric is None else (data.metric @ self._restore).square().sum(-2).T

        weight = torch.ones_like(phi)
        if self._effect is not None and data.overlap is not None:
            weight = self._effect / (data.overlap.diagonal() + unavoidable(self._effect, noise))
        weight = (weight / weight.sum(-1, keepdim=True))[self._free :]
        self._held = (weight * phi[self._free :]).sum(-1, keepdim=True)
        self._held_variance = (weight * ((phi[self._free :] - self._held).square() + noise[self._free :])).sum(-1, True)

        phi, noise = phi[: self._free], noise[: self._free]
        if state is None:
            self._trend, self._mask, self._scale = _trend_and_scale(self._x, phi, noise, zero_mean)
            self.model = self._build(phi, noise, kernel)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(self.model.likelihood, self.model))
        else:
            self._trend, self._mask, self._scale = (as_tensor(state[key], key, phi) for key in _KEPT)
            self.model = self._build(phi, noise, kernel)
            self._load(state)

    def state(self) -> dict[str, Any]:
        """Everything that was fitted, as plain lists, and the number of `points` that it was fitted to."""
        likelihood = self.model.likelihood
        return {key: part.tolist() for key, part in zip(_KEPT, (self._trend, self._mask, self._scale), strict=True)} | {
            "points": self._fitted,
            "nugget": likelihood.second_noise.reshape(-1, 1).tolist(),
            "raw_nugget": likelihood.raw_nugget.tolist(),
            "kernel": {name: value.tolist() for name, value in self.model.covar_module.kernels[0].named_parameters()},
        }

    def outputs(self, values: Tensor) -> Tensor:
        """The model's outputs `(..., outputs)` for parameters `(..., parameters)`."""
        return (values @ self._whiten[: self._free].T - self._centre.T[0]) / self._scale.T[0]

    def mean(self, positions: Tensor) -> Tensor:
        parts = [self._in_phi(marginals)[0] for _, marginals in self._chunks(positions, variance=False)]
        return (torch.cat(parts, -1).T @ self._restore.T).reshape(*positions.shape[:-1], -1)

    def predict(self, positions: Tensor) -> Prediction:
        parts = [self._in_phi(marginals) for _, marginals in self._chunks(positions)]
        mean, variance = (torch.cat(half, -1).T.reshape(*positions.shape[:-1], -1) for half in zip(*parts, strict=True))
        beyond = outside(positions, self.data.positions, self.box.span)
        return Prediction(mean @ self._restore.T, (variance @ self._restore.square().T).sqrt(), beyond)

    def sample(self, positions: Tensor, count: int, prior: bool, seed: int) -> Tensor:
        """`(count, points, parameters)` at `positions` `(points, d)`."""
        free = draws(*self.model.joint(self.box.to_unit(positions), prior=prior), count, seed)
        phi = torch.cat([free * self._scale + self._centre, self._held.expand(count, -1, len(positions))], 1)
        return (self._restore @ phi).mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value minus its prediction from the others, and that difference's standard deviation."""
        miss, variance = self.model.leave_one_out()
        held_miss = self._whiten[self._free :] @ self.data.values.T - self._held
        miss = torch.cat([miss * self._scale, held_miss])
        variance = torch.cat([variance * self._scale.square(), self._held_variance.expand_as(held_miss)])
        return (self._restore @ miss).T, (self._restore.square() @ variance).sqrt().T

    def tracking_error(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The best ‖e‖ at `positions`, and the root-mean-square ‖e‖ that the parameters' uncertainty adds."""
        if self._effect is None or not isinstance(self._weigh, TrackingError):
            raise InputError("this schedule was fitted to bare values, which say nothing about the tracking error.")
        best, added = [], []
        for x, marginals in self._chunks(positions):
            best.append(self._weigh.best(self.model, marginals))
            added.append((between(x, self._x, self._effect) * self._in_phi(marginals)[1]).sum(0))
        return torch.cat(best).sqrt().reshape(positions.shape[:-1]), torch.cat(added).sqrt().reshape(
            positions.shape[:-1]
        )

    def _build(self, phi: Tensor, noise: Tensor, choice: KernelChoice) -> ParameterGP:
        scale, overlap = self._scale, self.data.overlap
        self._weigh: EqualWeights | TrackingError = EqualWeights(scale > 2e-9 * phi.abs().amax(-1, keepdim=True))
        if self._effect is not None and overlap is not None:
            self._weigh = TrackingError(self._x, self._effect[: self._free] * scale.square(), overlap)
        self._centre = phi.mean(-1, keepdim=True) * self._mask[:, :1]  # a zero mean stays zero
        trend = torch.cat([self._trend[:, :1] - self._centre, self._trend[:, 1:]], -1) / scale
        with exact():
            kernel = build_kernel(choice, torch.Size([self._free] if self._free > 1 else []), self._x.shape[-1])
        y, known = (phi - self._centre) / scale, noise / scale.square()
        relative = isinstance(self._weigh, TrackingError)
        return ParameterGP(self._x, y, known, kernel, (trend, self._mask), self._weigh, relative)

    @torch.no_grad()
    def _load(self, state: Any) -> None:
        likelihood = self.model.likelihood
        for name, parameter in self.model.covar_module.kernels[0].named_parameters():
            parameter.copy_(as_tensor(state["kernel"][name], name, parameter).reshape(parameter.shape))
        if "raw_nugget" in state:
            likelihood.raw_nugget.copy_(as_tensor(state["raw_nugget"], "nugget", self._x))
        else:  # files of release 1.0.0 hold only the sum
            likelihood.excess = as_tensor(state["nugget"], "nugget", self._x).squeeze(0) - likelihood.jitter

    def _chunks(self, positions: Tensor, variance: bool = True) -> Iterator[tuple[Tensor, Marginals]]:
        x = self.box.to_unit(positions).reshape(-1, positions.shape[-1])
        for part in x.split(self.model.chunk):
            yield part, self.model.marginals(part, variance=variance)

    def _in_phi(self, marginals: Marginals) -> tuple[Tensor, Tensor]:
        """The mean and variance of φ, each `(parameters, points)`."""
        mean, variance, _ = marginals
        if self.data.metric is not None:  # each value came with its own noise, so the nugget is real fine structure
            variance = variance + self.model.likelihood.second_noise
        return (
            torch.cat([mean * self._scale + self._centre, self._held.expand(-1, mean.shape[-1])]),
            torch.cat([variance * self._scale.square(), self._held_variance.expand(-1, mean.shape[-1])]),
        )


def draws(mean: Tensor, covariance: Tensor, count: int, seed: int) -> Tensor:
    """`(count, ..., size)` from normal distributions. GPyTorch's jitter on a singular one would show as roughness."""
    spectrum, vectors = torch.linalg.eigh(covariance)
    generator = torch.Generator().manual_seed(seed)
    white = torch.randn(count, *mean.shape, 1, generator=generator, dtype=mean.dtype, device="cpu").to(mean)
    return mean + (vectors * spectrum.clamp_min(0).sqrt()[..., None, :] @ white).squeeze(-1)


def _trend_and_scale(x: Tensor, phi: Tensor, noise: Tensor, zero_mean: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The trend's coefficients and mask, and the spread `(outputs, 1)` of `phi` about it."""
    trend, mask = (part * (not zero_mean) for part in fit_trend(x, phi, noise))
    residual = phi - trend @ features(x).T
    spread = (residual.square().mean(-1, True) + noise.median(-1, True).values).sqrt()
    size = phi.abs().amax(-1, keepdim=True)
    # One position says nothing about the spread, and equal values leave only rounding.
    spread = torch.maximum(spread, size * (1.0 if len(x) == 1 else 1e-9))
    return trend, mask, torch.where(spread > 0, spread, 1e-150)
