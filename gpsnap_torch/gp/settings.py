"""The global settings of GPyTorch under which this package computes, whatever the program around it has chosen."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import linear_operator
import torch
from gpytorch import settings

_NO_FLOOR = 2.0**-999
_TURN = threading.RLock()  # the settings belong to the process, so threads must not enter and leave them crosswise


@contextmanager
def exact() -> Iterator[None]:
    """Cholesky solves at any size, and no floor under noise or variance."""
    with _TURN, ExitStack() as stack:
        if settings.min_variance.value(torch.float64) != _NO_FLOOR:  # else this is nested, and they hold already
            stack.enter_context(
                settings.fast_computations(covar_root_decomposition=False, log_prob=False, solves=False)
            )
            stack.enter_context(settings.cholesky_max_tries(6))
            stack.enter_context(settings.min_fixed_noise(double_value=0.0))
            stack.enter_context(settings.min_variance(double_value=_NO_FLOOR))
            stack.enter_context(settings.debug(False))
            stack.enter_context(linear_operator.settings.debug(False))
            if not torch.empty(0).is_cpu:  # the libraries make their constants on the default device
                stack.enter_context(torch.device("cpu"))
        yield
