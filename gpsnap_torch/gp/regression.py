"""θ(ρ) in physical units, around the dimensionless GP."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.best_error import BestError
from gpsnap_torch.gp.designs import Box, nearness
from gpsnap_torch.gp.kernels import KernelChoice, build_kernel, fit_hyperparameters
from gpsnap_torch.gp.model import ParameterGP
from gpsnap_torch.gp.trend import TrendKernel, features, fit_trend
from gpsnap_torch.tensors import as_tensor, identity


@dataclass(frozen=True, eq=False)
class Prediction:
    """Parameters at some positions.

    Attributes:
        mean: `(..., parameters)`.
        std: `(..., parameters)`.
        outside: whether a position lies beyond the range of the trained ones, `(...)`.
    """

    mean: Tensor
    std: Tensor
    outside: Tensor


@dataclass(frozen=True, eq=False)
class Observations:
    """What is known at the trained positions.

    Attributes:
        positions: `(points, d)`.
        values: `(points, parameters)`.
        covariance: of the values, `(points, parameters, parameters)`.
        metric: R, such that a step Δθ changes the error by ‖R Δθ‖, `(points, parameters, parameters)`, if known.
        overlap: ⟨eᵢ, eⱼ⟩ of the errors left at the values, without noise, `(points, points)`; given with `metric`.
    """

    positions: Tensor
    values: Tensor
    covariance: Tensor
    metric: Tensor | None = None
    overlap: Tensor | None = None


class Regression:
    """Independent GPs on φ = R θ, whose entries have unit and uncorrelated effects on the tracking error.

    Interpolating φ keeps parameters that can stand in for each other, such as shifted copies of snap, consistent.
    R is triangular with the held parameters last, so that the others make up for holding them.

    Args:
        held: the indices of the parameters that do not vary with position.
        state: what `state()` returned, to restore a fit and not repeat it.
    """

    def __init__(
        self, data: Observations, box: Box, kernel: KernelChoice, zero_mean: bool, held: list[int], state: Any = None
    ) -> None:
        self.data, self.box = data, box
        count = data.values.shape[-1]
        self._free = count - len(held)
        order = [k for k in range(count) if k not in held] + held
        eye = identity(count, data.values)
        r = eye if data.metric is None else torch.linalg.qr(data.metric.flatten(0, 1)[:, order], mode="r").R
        whiten = r @ eye[order]
        self._restore = eye[order].T @ torch.linalg.solve_triangular(r, eye, upper=True)
        self._x = box.to_unit(data.positions)
        phi, noise = whiten @ data.values.T, (whiten @ data.covariance * whiten).sum(-1).T
        self._effect = None if data.metric is None else (data.metric @ self._restore).square().sum(-2).T

        weight = torch.ones_like(phi)
        if self._effect is not None and data.overlap is not None:
            weight = self._effect / (data.overlap.diagonal() + self._unavoidable(noise))
        weight = (weight / weight.sum(-1, keepdim=True))[self._free :]
        self._held = (weight * phi[self._free :]).sum(-1, keepdim=True)
        self._held_variance = (weight * ((phi[self._free :] - self._held).square() + noise[self._free :])).sum(-1, True)
        self.model = self._fit(phi[: self._free], noise[: self._free], kernel, zero_mean, state)
        self._best = None if data.overlap is None else BestError(self.model, data.overlap)

    def state(self) -> dict[str, Any]:
        """Everything that was fitted, as plain lists."""
        kernel = self.model.covar_module.kernels[0]
        return {
            "trend": self.model.trend[0].mul(self._scale).tolist(),
            "trend_mask": self.model.trend[1].tolist(),
            "scale": self._scale.tolist(),
            "nugget": self._nugget.tolist(),
            "kernel": {name: value.tolist() for name, value in kernel.named_parameters()},
        }

    def predict(self, positions: Tensor) -> Prediction:
        mean, variance = self._moments(positions)
        low, high = self.data.positions.aminmax(dim=0)
        slack = 1e-9 * self.box.span
        outside = ((positions < low - slack) | (positions > high + slack)).any(-1)
        return Prediction(mean @ self._restore.T, (variance @ self._restore.square().T).sqrt(), outside)

    def sample(self, positions: Tensor, count: int, prior: bool, seed: int) -> Tensor:
        """`(count, points, parameters)` at `positions` `(points, d)`."""
        x, model = self.box.to_unit(positions), self.model
        mean = model.prior_mean(x) if prior else model.moments(x)[0]
        spectrum, vectors = torch.linalg.eigh(model.prior_covariance(x, x) if prior else model.covariance(x, x))
        generator = torch.Generator().manual_seed(seed)
        white = torch.randn(count, *mean.shape, 1, generator=generator, dtype=mean.dtype, device="cpu").to(mean)
        free = (mean + (vectors * spectrum.clamp_min(0).sqrt()[:, None] @ white).squeeze(-1)) * self._scale
        return (self._restore @ torch.cat([free, self._held.expand(count, -1, len(x))], 1)).mT

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value minus its prediction from the others, and that difference's standard deviation."""
        miss, variance = self.model.leave_one_out()
        held_miss = torch.linalg.solve(self._restore, self.data.values.T)[self._free :] - self._held
        miss = torch.cat([miss * self._scale, held_miss])
        variance = torch.cat([variance * self._scale.square(), self._held_variance.expand_as(held_miss)])
        return (self._restore @ miss).T, (self._restore.square() @ variance).sqrt().T

    def tracking_error(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The best ‖e‖ at `positions`, and the root-mean-square ‖e‖ that the parameters' uncertainty adds."""
        if self._effect is None or self._best is None:
            raise InputError("this schedule was fitted to bare values, which say nothing about the tracking error.")
        x = self.box.to_unit(positions)
        added = (self._between(x, self._effect).movedim(0, -1) * self._moments(positions)[1]).sum(-1)
        return self._best(x).sqrt(), added.sqrt()

    def _fit(self, phi: Tensor, noise: Tensor, choice: KernelChoice, zero_mean: bool, state: Any) -> ParameterGP:
        x = self._x
        kernel = build_kernel(choice, torch.Size([self._free] if self._free > 1 else []), x)
        if state is None:
            trend, mask = (part * (not zero_mean) for part in fit_trend(x, phi, noise))
            residual = phi - trend @ features(x).T
            spread = (residual.square().mean(-1, True) + noise.median(-1, True).values).sqrt()
            size = phi.abs().amax(-1, keepdim=True)
            # One position says nothing about the spread, and equal values leave only rounding.
            spread = torch.maximum(spread, size * (1.0 if len(x) == 1 else 1e-9))
            self._scale = torch.where(spread > 0, spread, 1e-150)
            known = TrendKernel(mask).forward(x, x) + (noise / self._scale.square()).diag_embed()
            self._nugget = fit_hyperparameters(kernel, x, residual / self._scale, known)[:, None]
        else:
            keys = ("trend", "trend_mask", "scale", "nugget")
            trend, mask, self._scale, self._nugget = (as_tensor(state[key], key, x) for key in keys)
            for name, parameter in kernel.named_parameters():
                parameter.data = as_tensor(state["kernel"][name], name, x).reshape(parameter.shape)
        noise = noise / self._scale.square() + self._nugget
        return ParameterGP(x, phi / self._scale, noise, kernel, (trend / self._scale, mask), self._importance)

    def _moments(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of φ, each `(..., parameters)`."""
        x = self.box.to_unit(positions).reshape(-1, positions.shape[-1])
        parts = [self.model.moments(part) for part in x.split(4096)]
        mean, variance = (torch.cat(halves, -1) for halves in zip(*parts, strict=True))
        if self.data.metric is not None:  # each value came with its own noise, so the nugget is real fine structure
            variance = variance + self._nugget
        mean = torch.cat([mean * self._scale, self._held.expand(-1, len(x))])
        variance = torch.cat([variance * self._scale.square(), self._held_variance.expand(-1, len(x))])
        shape = (*positions.shape[:-1], len(mean))
        return mean.T.reshape(shape), variance.T.reshape(shape)

    def _unavoidable(self, noise: Tensor) -> Tensor:
        """The squared error that φ's `noise` `(outputs, points)` may add at each trained position, at 2σ."""
        assert self._effect is not None
        return 4 * (self._effect[: len(noise)] * noise).sum(0)

    def _importance(self, x: Tensor) -> Tensor:
        """What a unit of each output's variance adds to the squared error at `x`, relative to what is in reach."""
        if self._effect is None or self._best is None:
            varies = self._scale > 2e-9 * (self.model.y * self._scale).abs().amax(-1, keepdim=True)
            return (varies.to(x) + 1e-6).reshape(-1, *[1] * (x.ndim - 1)).expand(-1, *x.shape[:-1])
        unavoidable = self._between(x, self._unavoidable(self.model.noise * self._scale.square())[None])
        return self._between(x, self._effect[: self._free] * self._scale.square()) / (self._best(x) + unavoidable)

    def _between(self, x: Tensor, positive: Tensor) -> Tensor:
        """`positive` `(rows, points)`, interpolated in the logarithm to `(rows, ...)` at `x` `(..., d)`."""
        return (nearness(x, self._x) @ positive.clamp_min(1e-300).log().T).exp().movedim(-1, 0)
