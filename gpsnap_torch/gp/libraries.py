"""The first import of GPyTorch.

Its linear_operator calls `torch.jit.script` as it loads. Torch warns of that, and a user can do nothing about it.
"""

import warnings

import torch  # noqa: F401  (outside the block below, which would discard the filters that torch sets for itself)

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"`?torch\.jit\.script`? is (deprecated|not supported)")
    import linear_operator  # noqa: F401

from gpytorch.kernels import Kernel as Kernel
