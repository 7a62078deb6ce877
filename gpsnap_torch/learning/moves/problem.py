"""What is known before the first trial: the move, the basis and the nominal loop."""

import torch
from torch import Tensor

from gpsnap_torch.learning.least_squares import orthogonalize, outside, scaled_qr
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.lifted import filter_columns


class Problem:
    """Minimise ‖W (S r − SGΨ θ)‖² + ‖Λ θ‖², with Λ zero except on preview columns.

    Args:
        model: the nominal loop, unbatched and square.
        error_weights: W, `(axes,)`. By default the square root of each axis's inertia over the first one's, which
            turns radians into metres at the radius of gyration.
        regularization: a preview parameter costs as much as this fraction of the error that it would cause alone.
        built_in: the force b that the drive adds by itself from the setpoint, `(samples, axes)`.

    Attributes:
        psi: Ψ, `(samples, axes, parameters)`.
        unforced: the nominal error without feedforward, S r − SG b, `(samples, axes)`.
        response: the nominal SGΨ, `(samples, axes, parameters)`.
        impulse: the impulse response of the nominal SG, `(axes, axes, samples)`.
        penalty: the diagonal of Λ, `(parameters,)`.
        metric: R, `(parameters, parameters)`, such that a step Δθ changes the weighted error by about ‖R Δθ‖.
    """

    def __init__(
        self,
        model: Loop,
        reference: Reference,
        basis: Basis,
        error_weights: Tensor | None = None,
        regularization: float = 0.0,
        built_in: Tensor | None = None,
    ) -> None:
        self.model, self.reference, self.basis = model, reference, basis
        self.psi = basis.to_dense(reference)
        self.built_in = torch.zeros_like(reference.position) if built_in is None else built_in
        self.unforced = model.error(reference.position, self.built_in)
        self.response = filter_columns(model.process_sensitivity, self.psi)
        self.impulse = model.process_sensitivity.impulse_response(len(self.psi)).movedim(0, -1)
        compliance = self.impulse.diagonal().norm(dim=0)
        self.weights = (compliance[0] / compliance).sqrt() if error_weights is None else error_weights
        is_preview = basis.indicator("preview", self.psi)
        self.penalty = regularization * is_preview * (self.response * self.weights[:, None]).norm(dim=(0, 1))
        self.metric = orthogonalize(self._stacked(self.response), basis.names)[1]

    def norm(self, error: Tensor) -> Tensor:
        """‖W e‖, `(...)`, of `error` `(..., samples, axes)`."""
        return (error * self.weights).norm(dim=(-2, -1))

    def solve(self, unforced: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
        """The best θ `(..., parameters)` for a given S r and SGΨ, and the R of the problem's QR factors."""
        q, r, scale = scaled_qr(self._stacked(response))
        target = (unforced * self.weights).flatten(-2)[..., None]
        theta = torch.linalg.solve_triangular(r, q[..., : target.shape[-2], :].mT @ target, upper=True)
        return (theta.mT / scale).squeeze(-2), r * scale

    def outside(self, columns: Tensor, traces: Tensor) -> Tensor:
        """`traces` `(samples, axes, count)`, less their weighted least-squares fit by `columns`, shaped alike."""
        weights = self.weights[:, None]
        return outside(*((part * weights).flatten(0, 1) for part in (columns, traces))).view_as(traces) / weights

    def _stacked(self, response: Tensor) -> Tensor:
        weighted = (response * self.weights[:, None]).flatten(-3, -2)
        return torch.cat([weighted, self.penalty.diag().expand(*weighted.shape[:-2], -1, -1)], -2)
