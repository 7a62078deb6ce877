"""The weighting matrices of the learning criterion."""

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.tensors import ArrayLike, as_tensor


class Weight:
    """A positive semidefinite W on signals flattened sample by sample, applied through its symmetric root."""

    def __init__(self, value: ArrayLike, name: str, samples: int, channels: int, like: Tensor) -> None:
        weight = as_tensor(value, name)
        size = samples * channels
        checkable = weight.device.type == "cpu"
        self.is_zero = checkable and not weight.requires_grad and not weight.any()
        self._full = weight.shape == (size, size) and size > 1
        if self._full:
            spectrum, vectors = torch.linalg.eigh((weight + weight.mT) / 2)
            root = vectors * spectrum.clamp_min(0).sqrt() @ vectors.mT
        elif weight.shape in [(), (samples,), (samples, 1), (1, channels), (samples, channels)]:
            spectrum = weight[:, None] if weight.ndim == 1 else weight
            root = spectrum.clamp_min(0).sqrt()
            root = root.expand(samples, channels).reshape(size, 1) if root.ndim else root
        else:
            raise InputError(
                f"{name}: expected a number, or shape ({samples},), ({samples}, {channels}), (1, {channels}) or "
                f"({size}, {size}), got {tuple(weight.shape)}."
            )
        if checkable and spectrum.min() < -1e-10 * spectrum.abs().max():
            raise InputError(f"{name}: expected a positive semidefinite weight, got one with a negative direction.")
        self._root = root.to(like)

    def root(self, columns: Tensor) -> Tensor:
        """√W times `columns`, `(..., samples·channels, columns)`."""
        return self._root @ columns if self._full else self._root * columns
