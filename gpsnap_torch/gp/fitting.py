"""Maximising marginal likelihood times prior, by BoTorch's L-BFGS-B from the best of a few starts."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.closures import get_loss_closure
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.utils.context_managers import parameter_rollback_ctx
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpsnap_torch.gp.kernels import free_lengths
from gpsnap_torch.gp.settings import exact

_AT_ONCE = 2**20  # entries of the covariance matrices of the starts that are tried together
_SETTLED = 0.3  # a slope of the log likelihood, per factor e in a hyperparameter, that is not worth following


def maximise(
    mll: MarginalLogLikelihood,
    stalled: float,
    steps: int = 200,
    *,
    several_starts: bool = False,
    optimizer: Callable[..., Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **given: Any,
) -> MarginalLogLikelihood:
    """Fit the hyperparameters, until a step gains less than `stalled`. The rest is as for `fit_gpytorch_mll`.

    BoTorch's default takes a line search that ends in rounding noise, as it does on nearly exact data, for a failure,
    and retries from the global random generator. A campaign must be repeatable, so it gets fixed starts instead.
    """
    options = {key: given[key] for key in ("closure", "closure_kwargs") if given.get(key)} | (optimizer_kwargs or {})
    with exact(), settings.lazily_evaluate_kernels(False), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # a trial step may need more jitter than the optimum does
        warnings.simplefilter("ignore", OptimizationWarning)
        mll.train()
        if optimizer is None:
            if several_starts and type(mll) is ExactMarginalLogLikelihood:  # others may not take a batch of starts
                _take_best_start(mll)
            options = {"options": _tolerances(mll.model.train_targets, stalled, steps)} | options
        with parameter_rollback_ctx(dict(mll.named_parameters())) as start, suppress(NotPSDError):
            if math.isfinite((optimizer or fit_gpytorch_mll_scipy)(mll, **options).fval):
                start.clear()  # else a step left the range in which the kernel can be computed, and the start stands
    mll.zero_grad()
    return mll.eval()


def _tolerances(targets: Tensor, stalled: float, steps: int) -> dict[str, float]:
    """GPyTorch divides the log likelihood by the number of points. BoTorch's batched optimiser has its own keys."""
    points = targets.shape[-1]
    gain = {"factr": stalled / points / math.ulp(1.0)} if targets.ndim > 1 else {"ftol": stalled / points}
    return {"maxiter": steps, "gtol": _SETTLED / points, **gain}


@torch.no_grad()
def _take_best_start(mll: MarginalLogLikelihood) -> None:
    """The likelihood has several maxima, so each output starts from its best of a few, or from where it is."""
    loss, x = get_loss_closure(mll), mll.model.train_inputs[0]
    parts, nugget = list(free_lengths(mll.model.covar_module)), mll.likelihood.raw_nugget
    starts = x.new_tensor(_starts(x.shape[-1]))
    starts = starts.reshape(len(starts), *[1] * (x.ndim - 1), -1)
    tried = {part.raw_lengthscale: _raw_length(part, starts[..., 1:]) for part in parts}
    if nugget.requires_grad:
        tried[nugget] = starts[..., 0].log()
    tried = {own: torch.cat([own[None], values.expand(-1, *own.shape)]) for own, values in tried.items()}
    losses = []
    for some in torch.arange(len(starts) + 1).split(max(_AT_ONCE // x.shape[:-1].numel() // x.shape[-2], 1)):
        with _side_by_side(mll, len(some)):
            for own, values in tried.items():
                own.copy_(values[some])
            losses.append(loss())
    best = torch.cat(losses).nan_to_num(math.inf).argmin(0)
    for own, values in tried.items():
        own.copy_(values.take_along_dim(best.reshape(1, *best.shape, *[1] * (own.ndim - best.ndim)), 0)[0])


@contextmanager
def _side_by_side(mll: MarginalLogLikelihood, count: int) -> Iterator[None]:
    """`count` copies of the hyperparameters in a leading batch dimension, which cost little more than one."""
    kernels = {part: part._batch_shape for part in mll.model.covar_module.modules() if isinstance(part, Kernel)}
    own = {parameter: parameter.data for part in (*kernels, mll.likelihood) for parameter in part.parameters(False)}
    try:
        for part in kernels:
            part.batch_shape = torch.Size([count, *mll.model.train_targets.shape[:-1]])
        for parameter, value in own.items():
            parameter.data = value.expand(count, *value.shape).clone()
        yield
    finally:
        for part, shape in kernels.items():
            part.batch_shape = shape
        for parameter, value in own.items():
            parameter.data = value


def _raw_length(part: Kernel, lengths: Tensor) -> Tensor:
    """The raw parameter for as many of `lengths` `(..., d)` as `part` takes, moved just inside its constraint."""
    constraint = part.raw_lengthscale_constraint
    low, high = constraint.lower_bound, constraint.upper_bound
    margin = 0.05 * torch.minimum(high - low, low.abs() + 0.05)
    return constraint.inverse_transform(
        lengths[..., : part.raw_lengthscale.shape[-1]].clamp(low + margin, high - margin)
    )


def _starts(variables: int) -> list[list[float]]:
    """Nuggets and length scales: alike in every variable, or short in just one."""
    starts = [[noise, *[size] * variables] for size in (0.06, 0.12, 0.25, 0.5, 1.0) for noise in (1e-6, 1e-2)]
    for short, size in product(range(variables if variables > 1 else 0), (0.12, 0.3)):
        starts.append([1e-4, *(size if k == short else 1.5 for k in range(variables))])
    return starts
