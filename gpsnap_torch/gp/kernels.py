"""A kernel with its own hyperparameters for each output, and their priors."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest

KernelChoice: TypeAlias = str | Kernel

_NAMED = {
    "rbf": (RBFKernel, {}),
    "matern": (MaternKernel, {"nu": 2.5}),
    "matern32": (MaternKernel, {"nu": 1.5}),
    "rq": (RQKernel, {}),
}
# Wide priors, as (median, standard deviation of the logarithm), for the unit cube and a residual of spread 1.
# Without them the marginal likelihood degenerates at two or three points.
_LENGTH_PRIOR = (0.3, 0.8)
_SIGNAL_PRIOR = (1.0, 2.0)


def build_kernel(choice: KernelChoice, batch: torch.Size, variables: int) -> ScaleKernel:
    """`choice` times a signal variance. A user's priors, constraints and frozen parameters are left as they are."""
    if isinstance(choice, Kernel):
        base = _one_per_output(choice, batch, variables)
    elif choice in _NAMED:
        kind, options = _NAMED[choice]
        base = kind(ard_num_dims=variables, batch_shape=batch, lengthscale_constraint=_logarithmic(), **options)
    else:
        raise InputError(f"unknown kernel {choice!r}; pass a GPyTorch kernel, or {suggest(str(choice), _NAMED)}")
    kernel = ScaleKernel(base, batch_shape=batch, outputscale_constraint=_logarithmic())
    scaled = base if isinstance(base, ScaleKernel) else kernel
    kernel.raw_outputscale.requires_grad_(scaled is kernel)
    add_default_prior(scaled, "outputscale", *_SIGNAL_PRIOR)
    for part in free_lengths(kernel):
        add_default_prior(part, "lengthscale", _LENGTH_PRIOR[0] * math.sqrt(variables), _LENGTH_PRIOR[1])
    return kernel


def free_lengths(kernel: Kernel) -> Iterator[Kernel]:
    """The parts of `kernel` that have a length scale to be fitted."""
    for part in kernel.modules():
        if isinstance(part, Kernel) and part.has_lengthscale and part.raw_lengthscale.requires_grad:
            yield part


def add_default_prior(module: Module, name: str, median: float, spread: float) -> None:
    """A normal prior on the logarithm of the hyperparameter `name`, unless it has a prior already."""
    if not any(name in child for child, _ in module.named_children() if child.endswith("prior")):
        prior = NormalPrior(*torch.tensor([math.log(median), spread], dtype=torch.float64))
        module.register_prior(f"log_{name}_prior", prior, partial(_logarithm, name), partial(_set_logarithm, name))


def _logarithm(name: str, module: Module) -> Tensor:
    return getattr(module, name).log()


def _set_logarithm(name: str, module: Module, value: Tensor) -> None:
    setattr(module, name, value.exp())


def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _one_per_output(kernel: Kernel, batch: torch.Size, variables: int) -> Kernel:
    """A batched copy. GPyTorch's `expand_batch` misses the parts of a sum or product, and shares its values."""
    if kernel.batch_shape:
        raise InputError("kernel: expected one without a batch_shape; each parameter gets its own copy.")
    if kernel.active_dims is None and kernel.ard_num_dims not in (None, 1, variables):
        raise InputError(
            f"kernel: expected ard_num_dims={variables}, one for each variable, got {kernel.ard_num_dims}."
        )
    batched = copy.deepcopy(kernel)
    for part in batched.modules():
        if isinstance(part, Kernel):
            part.batch_shape = batch
            for parameter in part.parameters(recurse=False):
                parameter.data = parameter.data.expand(batch + parameter.shape).clone()
    return batched
