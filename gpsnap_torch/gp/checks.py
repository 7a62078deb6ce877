"""Trying a user's kernel and acquisition on made-up data, so that no trial is spent on one that cannot work."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gpsnap_torch.errors import InputError
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.gp.choice import choose
from gpsnap_torch.gp.designs import Box, design
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.records import Observations
from gpsnap_torch.gp.regression import Regression

_ROUNDING = 1e-6  # of the largest covariance


def check_plug_ins(kernel: KernelChoice | None, acquisition: Acquisition | None, variables: int, outputs: int) -> None:
    """Raise `InputError` unless both work on a GP of this size. Names and None need no trying.

    Args:
        outputs: the number of parameters that vary with position.
    """
    if isinstance(kernel, str | None) and isinstance(acquisition, str | None):
        return
    box = Box(torch.tensor([[0.0, 1.0]] * variables, dtype=torch.float64, device="cpu"))
    x = design("sobol", 32, box.low)
    values = (x.sum(-1, keepdim=True) * (3 + torch.arange(outputs, device="cpu") % 4)).sin()
    data = Observations(x, values, torch.full_like(values, 1e-4).diag_embed())
    size = f"{variables} variable(s) and {outputs} parameter(s)"
    for points in (1, 2 * variables + 3):
        with _blaming(f"kernel: it cannot model {size}", "pass one that works on the unit cube in a batch, or a name"):
            model = Regression(data.first(points), box, "rbf" if kernel is None else kernel, True, []).model
            _require_covariance(model.joint(x, prior=True)[1])
            model.marginals(x)
        if acquisition is not None:
            remedy = "pass a function from the model to a BoTorch acquisition that takes that many outputs, or a name"
            with _blaming(f"acquisition: it cannot score {size}", remedy):
                choose(model, box, acquisition, x[points:], 2)


def _require_covariance(matrix: torch.Tensor) -> None:
    if not matrix.isfinite().all():
        raise ValueError("it gives NaN or infinity")
    slack = _ROUNDING * matrix.abs().max()
    if (matrix - matrix.mT).abs().max() > slack or torch.linalg.eigvalsh(matrix).min() < -slack:
        raise ValueError("it is not symmetric and positive semidefinite")


@contextmanager
def _blaming(what: str, remedy: str) -> Iterator[None]:
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    except InputError:
        raise
    except Exception as error:  # a user's code may raise anything
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise InputError(f"{what} ({cause:.200}); {remedy}.") from error
