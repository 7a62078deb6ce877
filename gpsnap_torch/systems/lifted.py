"""Sampled systems as operators on whole trials."""

from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.systems.simulation import toeplitz
from gpsnap_torch.systems.state_space import StateSpace
from gpsnap_torch.tensors import ArrayLike, as_tensor


class Lifted:
    """The lower block-triangular Toeplitz matrix that maps a trial's input to its output, never formed unasked."""

    def __init__(self, system: StateSpace, samples: int) -> None:
        self.system, self.samples = system, samples

    def apply(self, signal: ArrayLike) -> Tensor:
        """The matrix times `signal`: `(..., samples, inputs)` to `(..., samples, outputs)`."""
        return self.system.simulate(self._checked(signal))

    def apply_transpose(self, signal: ArrayLike) -> Tensor:
        """The transposed matrix times `signal`: `(..., samples, outputs)` to `(..., samples, inputs)`."""
        A, B, C, D = self.system.matrices
        dual = StateSpace(A.mT, C.mT, B.mT, D.mT, self.system.sample_time)
        return dual.simulate(self._checked(signal).flip(-2)).flip(-2)

    def to_dense(self) -> Tensor:
        """The matrix, `(..., samples·outputs, samples·inputs)`, for signals flattened sample by sample."""
        return toeplitz(self.system.impulse_response(self.samples))

    def _checked(self, signal: ArrayLike) -> Tensor:
        tensor = as_tensor(signal, "signal")
        if tensor.shape[-2:-1] != (self.samples,):
            raise InputError(f"signal: expected shape (..., {self.samples}, channels), got {tuple(tensor.shape)}.")
        return tensor


def filter_columns(system: StateSpace, columns: Tensor) -> Tensor:
    """Simulate each column: `(..., samples, inputs, columns)` to `(..., samples, outputs, columns)`."""
    missing = max(len(system.batch_shape) - (columns.ndim - 3), 0)
    return system.simulate(columns[(None,) * missing].movedim(-1, 0)).movedim(0, -1)
