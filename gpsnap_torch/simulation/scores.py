"""The errors that several kinds of feedforward leave on a simulated machine."""

from dataclasses import dataclass

from torch import Tensor

from gpsnap_torch.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Comparison:
    """Errors under each kind of feedforward: free of noise on a linear machine, and as measured on any other.

    Attributes:
        positions: where each move starts, `(points, d)`.
        parameters: by kind, `(points, parameters)`; empty unless the machine is linear and frozen.
        errors: by kind, `(points, samples, outputs)`, filled up with zeros after the shorter moves.
        weights: of the axes in `norm`, `(outputs,)`.
        variables, axes: their names.
        references: the setpoint of each move, `(its samples, outputs)`.
    """

    positions: Tensor
    parameters: dict[str, Tensor]
    errors: dict[str, Tensor]
    weights: Tensor
    variables: tuple[str, ...]
    axes: tuple[str, ...]
    references: tuple[Tensor, ...] = ()

    def norm(self, kind: str) -> Tensor:
        """The weighted ‖e‖, `(points,)`."""
        return (self._of(kind) * self.weights).norm(dim=(-2, -1))

    def rms(self, kind: str) -> Tensor:
        """The weighted RMS error of each move, `(points,)`."""
        return self.norm(kind) / self.weights.new_tensor([len(reference) for reference in self.references]).sqrt()

    def traces(self, kind: str) -> list[tuple[Tensor, Tensor]]:
        """The error and the setpoint of each move, both `(its samples, outputs)`."""
        return [(error[: len(r)], r) for error, r in zip(self._of(kind), self.references, strict=True)]

    def worst_ratio(self, kind: str = "scheduled") -> float:
        """The largest ‖e‖ over the best ‖e‖ at the same position."""
        if "best" not in self.errors:
            raise InputError("the best error is known only on a linear machine that stays in place; use times_below.")
        return (self.norm(kind) / self.norm("best")).max().item()

    def times_below(self, baseline: str = "datasheet", kind: str = "scheduled") -> float:
        """The worst RMS error of `baseline` over the worst of `kind`."""
        return (self.rms(baseline).max() / self.rms(kind).max()).item()

    def _of(self, kind: str) -> Tensor:
        if kind not in self.errors:
            raise InputError(f"this comparison has no kind {kind!r}; {suggest(kind, self.errors)}")
        return self.errors[kind]
