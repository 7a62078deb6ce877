"""Basis functions: the feedforward is f = Ψ(r) θ."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.limits import MAX_PARAMETERS
from gpsnap_torch.motion.reference import Reference
from gpsnap_torch.tensors import ArrayLike, as_tensor, together

Signal: TypeAlias = Callable[[Reference], ArrayLike]
Structure: TypeAlias = str | Sequence[Sequence[bool]]

BUILT_IN: dict[str, Signal] = {
    "position": lambda reference: reference.position,
    "velocity": lambda reference: reference.velocity,
    "acceleration": lambda reference: reference.acceleration,
    "jerk": lambda reference: reference.jerk,
    "snap": lambda reference: reference.snap,
    "preview": lambda reference: reference.snap,
    "coulomb": lambda reference: reference.velocity.sign(),
    "offset": lambda reference: torch.ones_like(reference.position),
}
# A configuration lists these with the terms, but they have no one parameter.
LEARNED_FORCES = ("cogging", "friction", "backlash", "coriolis")
_PREVIEW_PAIRS = 8


@dataclass(frozen=True)
class Column:
    """One parameter: `term` of reference axis `axis`, taken `shift` samples ahead, drives input `input`."""

    name: str
    term: str
    input: int
    axis: int
    shift: int = 0


class Basis:
    """The columns of Ψ, in the order of `terms` and, within a term, row by row of its matrix.

    Args:
        terms: from "position", "velocity", "acceleration", "jerk", "snap", "preview", "coulomb", "offset" and
            `custom`, which may also define a "position" of its own.
        axes: the names of the axes; there is one input for each.
        structure: which entries of a term's matrix (inputs by axes) are learned: "full", "diagonal" or a mask,
            for all terms or by term. "offset" is always diagonal, and "coulomb" is unless it is named.
        preview: the shifts of the "preview" term, in samples; positive ones look ahead.
        custom: further terms by name, each a function from a `Reference` to a signal `(samples, axes)`.
    """

    def __init__(
        self,
        terms: Sequence[str] = ("acceleration", "snap"),
        *,
        axes: Sequence[str] = ("x",),
        structure: Structure | Mapping[str, Structure] = "full",
        preview: Sequence[int] = (),
        custom: Mapping[str, Signal] | None = None,
    ) -> None:
        self.terms, self.axes, self.preview = tuple(terms), tuple(axes), tuple(preview)
        self.custom = dict(custom or {})
        self._check_names(structure)
        by_term = structure if isinstance(structure, Mapping) else {t: structure for t in terms if t != "coulomb"}
        by_term = {"coulomb": "diagonal", **by_term, "offset": "diagonal"}
        self.masks = {term: _mask(by_term.get(term, "full"), len(self.axes)) for term in self.terms}
        self.columns = tuple(
            Column(self._name(term, i, j, shift), term, i, j, shift)
            for term, mask in self.masks.items()
            for i, row in enumerate(mask)
            for j, learned in enumerate(row)
            for shift in (self.preview if term == "preview" else (0,))
            if learned
        )
        if not 0 < len(self.columns) <= MAX_PARAMETERS:
            raise InputError(f"basis: expected 1 to {MAX_PARAMETERS} parameters, got {len(self.columns)}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, such as "snap", "snap[y,yaw]" (input, axis) or "preview[+3]"."""
        return tuple(column.name for column in self.columns)

    def signals(self, reference: Reference, absolute: Tensor | None = None) -> Tensor:
        """What each parameter multiplies, `(samples, parameters)`; "position" takes the `absolute` one, if given."""
        if reference.position.shape[-1] != len(self.axes):
            raise InputError(f"reference: expected {len(self.axes)} axes, got {reference.position.shape[-1]}.")
        values, functions = {}, BUILT_IN | ({} if absolute is None else {"position": lambda _: absolute}) | self.custom
        for term in self.terms:
            value = as_tensor(functions[term](reference), f"basis term {term!r}", reference.position)
            values[term] = value[:, None] if value.ndim == 1 else value
            if values[term].shape != reference.position.shape:
                expected = tuple(reference.position.shape)
                raise InputError(f"basis term {term!r}: expected shape {expected}, got {tuple(value.shape)}.")
        reach = max(map(abs, self.preview), default=0)
        samples = len(reference.position)
        return torch.stack(
            [pad(values[c.term][:, c.axis], (reach, reach)).narrow(0, reach + c.shift, samples) for c in self.columns],
            -1,
        )

    def require_lead_in(self, reference: Reference) -> None:
        """The preview term acts before a move, so the move must start late enough."""
        if "preview" in self.terms and reference.snap[: (ahead := max(*self.preview, 0))].any():
            raise InputError(
                f"preview_shifts: looking {ahead} samples ahead needs a lead_in of {ahead * reference.sample_time:g} s."
            )

    def routing(self, like: Tensor) -> Tensor:
        """1 where a parameter drives an input, `(inputs, parameters)`."""
        return like.new_tensor([[column.input == i for column in self.columns] for i in range(len(self.axes))])

    def indicator(self, term: str, like: Tensor) -> Tensor:
        """1 where a parameter belongs to `term`, `(parameters,)`."""
        return like.new_tensor([column.term == term for column in self.columns])

    def to_dense(self, reference: Reference) -> Tensor:
        """Ψ, `(samples, inputs, parameters)`."""
        return self.signals(reference)[:, None, :] * self.routing(reference.position)

    def apply(self, reference: Reference, parameters: ArrayLike) -> Tensor:
        """Ψ θ, `(..., samples, inputs)`, for `parameters` `(..., parameters)`."""
        signals, theta = together(self.signals(reference), as_tensor(parameters, "parameters"))
        if theta.shape[-1:] != signals.shape[-1:]:
            raise InputError(f"parameters: expected shape (..., {len(self.columns)}), got {tuple(theta.shape)}.")
        return signals @ (theta[..., None, :] * self.routing(signals)).mT

    def _check_names(self, structure: Structure | Mapping[str, Structure]) -> None:
        known = [*BUILT_IN, *self.custom]
        for term in self.terms:
            if term not in known and term in LEARNED_FORCES:
                raise InputError(f"{term!r} is no column of Ψ; a campaign or `learn` finds it beside the basis.")
            if term not in known:
                raise InputError(f"unknown basis term {term!r}; {suggest(term, [*known, *LEARNED_FORCES])}")
            if self.terms.count(term) > 1:
                raise InputError(f"the basis lists {term!r} twice, which makes its columns linearly dependent.")
        for term in self.custom:
            if term in BUILT_IN.keys() - {"position"} or term not in self.terms:
                raise InputError(f"custom term {term!r}: expected a new name that the basis lists.")
        for term in structure if isinstance(structure, Mapping) else ():
            if term not in self.terms:
                raise InputError(f"structure: {term!r} is not in the basis; {suggest(term, self.terms)}")
        if "preview" in self.terms and not self.preview:
            raise InputError("the 'preview' term needs its shifts, such as preview=[-6, -3, 3, 6].")

    def _name(self, term: str, i: int, j: int, shift: int) -> str:
        parts = [self.axes[i], self.axes[j]] if len(self.axes) > 1 else []
        parts += [f"{shift:+d}"] if term == "preview" else []
        return f"{term}[{','.join(parts)}]" if parts else term


def preview_shifts(reference: Reference, slowest_mode: float | None) -> list[int]:
    """Shifts for the "preview" term that span one period of the slowest mode, as far as the lead-in allows.

    Args:
        slowest_mode: Hz; None for a rigid model, which is taken to ring on the time scale of the move's jerk phase.
    """
    moving = (reference.snap != 0).any(-1).nonzero()[:, 0].tolist()
    lead_in, last = moving[0], len(reference.snap) - 1 - moving[0]
    pulse = next((k for k, sample in enumerate(moving) if sample != lead_in + k), len(moving))
    span = 4 * pulse if slowest_mode is None else 1 / (slowest_mode * reference.sample_time)
    spacing = max(1, math.ceil(min(span, last) / _PREVIEW_PAIRS))
    shifts = range(-_PREVIEW_PAIRS * spacing, min(_PREVIEW_PAIRS * spacing, lead_in) + 1, spacing)
    return [shift for shift in shifts if shift and -shift < last]


def _mask(structure: Structure, axes: int) -> list[list[bool]]:
    if isinstance(structure, str):
        if structure not in ("full", "diagonal"):
            raise InputError(f"unknown structure {structure!r}; {suggest(structure, ['full', 'diagonal'])}")
        return [[structure == "full" or i == j for j in range(axes)] for i in range(axes)]
    if len(structure) != axes or any(len(row) != axes for row in structure):
        raise InputError(f"structure: expected a {axes} x {axes} mask, got {structure!r}.")
    return [[bool(entry) for entry in row] for row in structure]
