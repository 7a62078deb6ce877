"""Iterative learning control with basis functions, as in section IV of van Haren et al. (2022)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.learning.least_squares import orthogonalize
from gpsnap_torch.learning.moves.weights import Weight
from gpsnap_torch.systems import Loop
from gpsnap_torch.systems.lifted import filter_columns
from gpsnap_torch.tensors import ArrayLike, as_tensor, batch_shape, block_matrix, identity, solve, together


@dataclass(frozen=True, eq=False)
class Convergence:
    """How the parameters approach their fixed point on a given plant; each field is `(...)`.

    Attributes:
        rate: the spectral radius of Q − L SGΨ, by which the distance shrinks per trial in the long run.
        force_gain: the most that the feedforward's distance from its limit can be multiplied by in one trial.
        converges: the loop is stable and `rate` is below 1.
        monotonic: the loop is stable and `force_gain` is below 1.
    """

    rate: Tensor
    force_gain: Tensor
    converges: Tensor
    monotonic: Tensor


class ILCBF:
    """θ⁺ = L e + Q θ, which minimises ‖e⁺‖²_We + ‖f⁺‖²_Wf + ‖f⁺ − f‖²_WΔf with f = Ψθ and e⁺ = e − SG (f⁺ − f).

    Each weight is a number, one per sample `(samples,)`, one per sample and channel `(samples or 1, channels)`,
    or a full matrix `(samples·channels, samples·channels)`.

    Args:
        model: the nominal loop; it may be batched.
        basis: Ψ, `(..., samples, inputs, parameters)`.
        error_weight: W_e.
        force_weight: W_f.
        change_weight: W_Δf.
        names: the parameters' names, for messages.

    Attributes:
        L: `(..., parameters, samples·outputs)`, for errors flattened sample by sample.
        Q: `(..., parameters, parameters)`.
    """

    def __init__(
        self,
        model: Loop,
        basis: ArrayLike,
        *,
        error_weight: ArrayLike = 1.0,
        force_weight: ArrayLike = 0.0,
        change_weight: ArrayLike = 0.0,
        names: Sequence[str] | None = None,
    ) -> None:
        psi, _ = together(as_tensor(basis, "basis"), model.sensitivity.A)
        if psi.ndim < 3 or psi.shape[-2] != model.plant.inputs:
            raise InputError(
                f"basis: expected shape (..., samples, {model.plant.inputs}, parameters), got {tuple(psi.shape)}."
            )
        samples, inputs, parameters = psi.shape[-3:]
        self.basis, self._error_shape = psi, (samples, model.plant.outputs)
        W_e = Weight(error_weight, "error_weight", *self._error_shape, psi)
        W_f = Weight(force_weight, "force_weight", samples, inputs, psi)
        W_df = Weight(change_weight, "change_weight", samples, inputs, psi)

        # The criterion is ‖[√We SGΨ; √Wf Ψ; √WΔf Ψ] θ⁺ − [√We (e + SGΨθ); 0; √WΔf Ψθ]‖², solved by QR.
        response = W_e.root(filter_columns(model.process_sensitivity, psi).flatten(-3, -2))
        effort = [] if W_f.is_zero else [W_f.root(psi.flatten(-3, -2))]
        change = [] if W_df.is_zero else [W_df.root(psi.flatten(-3, -2))]
        q, r = orthogonalize(block_matrix([[block] for block in [response, *effort, *change]]), names)
        rows = response.shape[-2]
        self.L = solve(r, W_e.root(q[..., :rows, :]).mT)
        q_f = q[..., rows : rows + len(effort) * samples * inputs, :]
        self.Q = identity(parameters, r) - solve(r, q_f.mT @ q_f @ r)

    def update(self, parameters: ArrayLike, error: ArrayLike) -> Tensor:
        """θ⁺, `(..., parameters)`, after a trial with `parameters` gave `error`, `(..., samples, outputs)`."""
        theta, e = as_tensor(parameters, "parameters", self.L), as_tensor(error, "error", self.L)
        if e.shape[-2:] != self._error_shape:
            raise InputError(f"error: expected a shape that ends in {self._error_shape}, got {tuple(e.shape)}.")
        if theta.shape[-1:] != self.Q.shape[-1:]:
            raise InputError(f"parameters: expected shape (..., {self.Q.shape[-1]}), got {tuple(theta.shape)}.")
        batch_shape("model, parameters and error", self.Q.shape[:-2], theta.shape[:-1], e.shape[:-2])
        return torch.einsum("...pn,...n->...p", self.L, e.flatten(-2)) + (self.Q @ theta[..., None]).squeeze(-1)

    def run(self, machine: Loop, reference: ArrayLike, trials: int) -> tuple[Tensor, Tensor]:
        """Simulate learning from zero on `machine`, which may be a batch of positions.

        Returns:
            Each trial's parameters `(trials, ..., parameters)` and error `(trials, ..., samples, outputs)`.
        """
        if trials < 1:
            raise InputError(f"trials: expected 1 or more, got {trials}.")
        without = machine.sensitivity.simulate(as_tensor(reference, "reference", self.L))
        response = filter_columns(machine.process_sensitivity, self.basis)
        batch = batch_shape("model and machine", self.Q.shape[:-2], without.shape[:-2])
        thetas, errors = [self.Q.new_zeros(*batch, self.Q.shape[-1])], [without.expand(*batch, -1, -1)]
        for _ in range(trials - 1):
            thetas.append(self.update(thetas[-1], errors[-1]))
            errors.append(without - torch.einsum("...nop,...p->...no", response, thetas[-1]))
        return torch.stack(thetas), torch.stack(errors)

    def convergence(self, machine: Loop) -> Convergence:
        """Whether this update converges on `machine`, which need not be the model."""
        stable = machine.is_stable()
        iteration = self.Q - self.L @ filter_columns(machine.process_sensitivity, self.basis).flatten(-3, -2)
        _, r = torch.linalg.qr(self.basis.flatten(-3, -2))
        on_force = solve(r.mT, (r @ iteration).mT).mT
        on_force = torch.where(stable[..., None, None], on_force, 0.0)
        rate = torch.where(stable, torch.linalg.eigvals(on_force).abs().amax(-1), torch.inf)
        force_gain = torch.where(stable, torch.linalg.matrix_norm(on_force, 2), torch.inf)
        return Convergence(rate, force_gain, rate < 1, force_gain < 1)
