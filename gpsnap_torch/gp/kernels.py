"""Building a batched kernel and fitting its hyperparameters by marginal likelihood."""

import copy
import math
from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.gp.descent import minimize_each
from gpsnap_torch.tensors import identity

KernelChoice: TypeAlias = str | Kernel

_NAMED = {
    "rbf": (RBFKernel, {}),
    "matern": (MaternKernel, {"nu": 2.5}),
    "matern32": (MaternKernel, {"nu": 1.5}),
    "rq": (RQKernel, {}),
}
# Wide log-normal priors, as (median, standard deviation of the logarithm), for the unit cube and standardised
# outputs. Without them the marginal likelihood degenerates at two or three points.
_LENGTH_PRIOR = (0.3, 0.8)
_SIGNAL_PRIOR = (1.0, 2.0)
_NUGGET_PRIOR = (1e-6, 5.0)
_JITTER = 1e-11  # of the signal variance; keeps the Cholesky factor real


def build_kernel(choice: KernelChoice, batch: torch.Size, like: Tensor) -> ScaleKernel:
    """A scaled kernel with its own hyperparameters for each output, over `like` `(points, d)`."""

    def logarithmic() -> Positive:
        return Positive(transform=torch.exp, inv_transform=torch.log)

    with torch.device("cpu"):
        if isinstance(choice, Kernel):
            base = _one_per_output(choice, batch)
        elif choice in _NAMED:
            kind, options = _NAMED[choice]
            base = kind(ard_num_dims=like.shape[-1], batch_shape=batch, lengthscale_constraint=logarithmic(), **options)
        else:
            raise InputError(f"unknown kernel {choice!r}; pass a GPyTorch kernel, or {suggest(str(choice), _NAMED)}")
        return ScaleKernel(base, batch_shape=batch, outputscale_constraint=logarithmic()).to(like)


def _one_per_output(kernel: Kernel, batch: torch.Size) -> Kernel:
    """A batched copy. GPyTorch's `expand_batch` misses the parts of a sum or product, and shares its values."""
    if kernel.batch_shape:
        raise InputError("kernel: expected one without a batch_shape; each parameter gets its own copy.")
    batched = copy.deepcopy(kernel)
    for part in batched.modules():
        if isinstance(part, Kernel):
            part.batch_shape = batch
            for parameter in part.parameters(recurse=False):
                parameter.data = parameter.data.expand(*batch, *parameter.shape).clone()
    return batched


def fit_hyperparameters(kernel: ScaleKernel, x: Tensor, y: Tensor, known: Tensor) -> Tensor:
    """Set the kernel to the maximum of marginal likelihood times prior, and return the nugget that goes with it.

    Args:
        x: `(points, d)`.
        y: `(outputs, points)`, with zero prior mean.
        known: the covariance of y that is not the kernel's, `(outputs, points, points)`.

    Returns:
        The variance of the further noise that the data show, `(outputs,)`.
    """
    outputs = len(y)
    eye = identity(len(x), x)
    log_nugget = y.new_zeros(outputs, requires_grad=True)
    scaled = [module for module in kernel.modules() if getattr(module, "has_lengthscale", False)]
    length_prior = (_LENGTH_PRIOR[0] * math.sqrt(x.shape[-1]), _LENGTH_PRIOR[1])

    def nugget() -> Tensor:
        return log_nugget.exp() + _JITTER * kernel.outputscale

    def surprise(value: Tensor, prior: tuple[float, float]) -> Tensor:
        return ((value.log() - math.log(prior[0])) / prior[1]).square().reshape(outputs, -1).sum(-1) / 2

    def loss() -> Tensor:
        covariance = to_dense(kernel.forward(x, x) if kernel.active_dims is None else kernel(x))
        factor, failed = torch.linalg.cholesky_ex(covariance + known + nugget()[:, None, None] * eye)
        white = torch.linalg.solve_triangular(factor, y[..., None], upper=False)
        total = white.square().sum((-1, -2)) / 2 + factor.diagonal(0, -1, -2).log().sum(-1)
        total = total + surprise(kernel.outputscale, _SIGNAL_PRIOR) + surprise(log_nugget.exp(), _NUGGET_PRIOR)
        total = total + sum(surprise(module.lengthscale, length_prior) for module in scaled)
        for _, module, prior, closure, _ in kernel.named_priors():
            total = total - prior.log_prob(closure(module)).reshape(outputs, -1).sum(-1)
        return torch.where((failed == 0) & total.isfinite(), total, torch.inf)

    def start_from(start: Tensor) -> None:
        """`start` holds each output's nugget and length scales, `(outputs, 1 + d)`."""
        log_nugget.copy_(start[:, 0].log())
        for module in scaled:
            module.lengthscale = start[:, 1 : 1 + module.lengthscale.shape[-1]].reshape(module.lengthscale.shape)

    with torch.no_grad():  # the likelihood has several maxima, so each output starts from its best of a few
        starts = y.new_tensor(_starts(x.shape[-1]))
        losses = []
        for start in starts:
            start_from(start.expand(outputs, -1))
            losses.append(loss())
        start_from(starts[torch.stack(losses).argmin(0)])

    parameters = [log_nugget, *(parameter for parameter in kernel.parameters() if parameter.requires_grad)]

    def rows(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.detach().reshape(outputs, -1) for part in parts], -1)

    def assign(values: Tensor) -> None:
        sizes = [parameter.numel() // outputs for parameter in parameters]
        for parameter, part in zip(parameters, values.split(sizes, -1), strict=True):
            parameter.data = part.reshape(parameter.shape)

    def objective(values: Tensor) -> tuple[Tensor, Tensor]:
        assign(values)
        with torch.enable_grad():
            total = loss()
            gradients = torch.autograd.grad(total.sum(), parameters, materialize_grads=True)
        return total.detach(), rows(gradients).nan_to_num(0, 0, 0)

    assign(minimize_each(objective, rows(parameters)))
    return nugget().detach()


def _starts(variables: int) -> list[list[float]]:
    """Nuggets and length scales: alike in every variable, or short in just one."""
    starts = [[noise, *[size] * variables] for size in (0.06, 0.12, 0.25, 0.5, 1.0) for noise in (1e-6, 1e-2)]
    for short, size in product(range(variables if variables > 1 else 0), (0.12, 0.3)):
        starts.append([1e-4, *(size if k == short else 1.5 for k in range(variables))])
    return starts
