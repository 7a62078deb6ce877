"""The global settings of GPyTorch under which this package computes, whatever the program around it has chosen."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import linear_operator
import torch
from gpytorch import settings

_TINY = 1e-300
_TURN = threading.RLock()  # the settings belong to the process, so threads must not enter and leave them crosswise


@contextmanager
def exact() -> Iterator[None]:
    """Cholesky solves at any size, and no floor under noise or variance."""
    with _TURN, ExitStack() as stack:
        contexts: list[Any] = [
            settings.fast_computations(covar_root_decomposition=False, log_prob=False, solves=False),
            settings.cholesky_max_tries(6),
            settings.min_fixed_noise(double_value=0.0),
            settings.min_variance(double_value=_TINY),
            settings.debug(False),
            linear_operator.settings.debug(False),
        ]
        if not torch.empty(0).is_cpu:  # the libraries make their constants on the default device
            contexts.append(torch.device("cpu"))
        for context in contexts:
            stack.enter_context(context)
        yield
