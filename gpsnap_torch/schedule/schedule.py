"""The schedule θ(ρ): the result of a campaign, or a fit to values that were tuned some other way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.gp.acquisition import Acquisition, Model
from gpsnap_torch.gp.checks import check_plug_ins
from gpsnap_torch.gp.choice import choose
from gpsnap_torch.gp.designs import Box, covering
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.posterior import Evidence, Posterior
from gpsnap_torch.gp.refits import regress
from gpsnap_torch.gp.regression import Observations, Prediction, Regression
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.reference import mapped
from gpsnap_torch.schedule import file
from gpsnap_torch.schedule.drive import Drive, forces_of
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.schedule.paths import parameters_along
from gpsnap_torch.tensors import ArrayLike, Device, as_positions, as_tensor, available_device
from gpsnap_torch.terms.term import OwnTerms


class Schedule:
    """Feedforward parameters as a Gaussian process over position. Make one with `fit`, `load` or a campaign.

    Attributes:
        names: of the parameters.
        variables: the names of the scheduling variables.
        positions: where it was trained, `(points, d)`.
        values: the parameters there, `(points, parameters)`.
        bounds: the range of each variable, `(d, 2)`.
    """

    def __init__(self, data: Observations | Evidence, setup: Setup, state: Any = None) -> None:
        self.names, self.variables, self.bounds = setup.names, setup.variables, setup.bounds
        self._setup = setup
        self._fit = self._fitted(data, state)
        self.positions = data.positions
        self.values = data.values if isinstance(data, Observations) else self._fit.mean(data.positions)

    @classmethod
    def fit(
        cls,
        positions: ArrayLike,
        values: ArrayLike,
        *,
        std: ArrayLike = 0.0,
        bounds: ArrayLike | None = None,
        variables: Sequence[str] | None = None,
        basis: Basis | None = None,
        reference: Reference | None = None,
        kernel: KernelChoice = "rbf",
        mean: Literal["auto", "zero"] = "auto",
        constant: Sequence[str] = (),
    ) -> "Schedule":
        """Fit a schedule, in float64 on the device of `values`.

        Args:
            positions: `(points, d)` or `(points,)`.
            values: `(points, parameters)` or `(points,)`.
            std: the values' known standard deviation; any further noise is inferred.
            bounds: `(d, 2)`; by default the range of `positions`.
            basis: what the parameters multiply; needed for `feedforward`, and gives them their names.
            reference: the move that `feedforward` uses by default.
            kernel: "rbf", "matern" (5/2), "matern32", "rq", or a GPyTorch kernel on the unit cube.
            mean: "auto" for a constant or, where one dominates, a polynomial; or "zero".
            constant: the names or terms of parameters to hold constant.
        """
        theta = as_tensor(values, "values").detach().double()
        rho, spread = as_tensor(positions, "positions", theta).detach(), as_tensor(std, "std", theta)
        rho, spread, theta = (
            part[:, None] if part.ndim == 1 and (part is not spread or theta.ndim == 1) else part
            for part in (rho, spread, theta)
        )
        if rho.ndim != 2 or theta.ndim != 2 or len(rho) != len(theta) or not theta.numel():
            shapes = f"{tuple(rho.shape)} and {tuple(theta.shape)}"
            raise InputError(f"expected positions (points, d) and values (points, parameters), got {shapes}.")
        if spread.shape not in [(), theta.shape[1:], theta.shape] or spread.min() < 0:
            raise InputError(f"std: expected a number or shape {tuple(theta.shape)}, and nothing negative.")
        count, d = theta.shape[1], rho.shape[1]
        box = (
            torch.stack(rho.aminmax(dim=0), -1)
            if bounds is None
            else torch.atleast_2d(as_tensor(bounds, "bounds", rho))
        )
        if box.shape != (d, 2) or (box[:, 0] > box[:, 1]).any():
            raise InputError(f"bounds: expected {d} pair(s) [low, high], got {box.tolist()}.")
        names = basis.names if basis else tuple(f"theta{k}" for k in range(count))
        labels = tuple(variables or (["rho"] if d == 1 else [f"rho{k}" for k in range(d)]))
        if len(names) != count or len(labels) != d:
            raise InputError(f"expected a basis with {count} parameter(s), and {d} variable name(s).")
        for name, part in {"positions": rho, "values": theta, "std": spread, "bounds": box}.items():
            as_tensor(part.cpu(), name)  # which looks for NaN only on the host
        if mean not in ("auto", "zero"):
            raise InputError(f"unknown mean {mean!r}; {suggest(mean, ['auto', 'zero'])}")
        check_plug_ins(kernel, None, d, count - len(held_parameters(constant, names)))
        drive = Drive(basis, reference and reference.to(theta.device)) if basis else None
        data = Observations(rho, theta, spread.expand_as(theta).square().diag_embed())
        return cls(data, Setup(names, labels, box, kernel, mean, tuple(constant), drive))

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        terms: OwnTerms | None = None,
        kernel: KernelChoice | None = None,
        device: Device = "cpu",
    ) -> "Schedule":
        """Open a saved schedule. Code is never stored, so pass your own `terms` or `kernel` again."""
        return file.from_json(file.read(path), path, cls, terms, kernel, available_device(device))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the schedule as one JSON file that needs no campaign."""
        file.save(path, content_of(self))

    def state(self) -> dict[str, Any]:
        """What was fitted, as plain lists. Given back to the constructor, it restores this schedule to the last bit."""
        return self._fit.state()

    @cached_property
    def model(self) -> Model:
        """The GPyTorch `ExactGP` that predicts, in the units of `to_model`. Refit it, and this schedule follows.

        Shallow copies of a schedule share a fit, so each takes one of its own before it hands the model out.
        """
        self._fit = self._fitted(self._fit.data, self.state())
        return self._fit.model

    def to_model(self, positions: ArrayLike, values: ArrayLike) -> tuple[Tensor, Tensor]:
        """`model`'s inputs `(points, d)` and outputs `(points, outputs)` for `values` `(points, parameters)`."""
        rho, theta = self._checked(positions).reshape(-1, len(self.variables)), as_tensor(values, "values", self.values)
        shape = (len(rho), len(self.names))
        if theta.shape != shape and (1 not in shape or theta.numel() != max(shape)):
            raise InputError(f"values: expected shape {shape}, got {tuple(theta.shape)}.")
        return self._fit.box.to_unit(rho), self._fit.outputs(theta.reshape(shape))

    @property
    def drive(self) -> Drive:
        """The `basis`, the trained `reference` and the `force_limit`."""
        if self._setup.drive is None:
            raise InputError("this schedule has no basis, so it gives no force; pass basis= to Schedule.fit.")
        drive, fit = self._setup.drive, self._fit
        if "model" not in vars(self) or not isinstance(fit, Posterior):
            return drive
        parts = zip(drive.forces, fit.data.axes, fit.weights(), strict=True)  # the model may have been refitted
        return replace(
            drive, forces=tuple(forces_of(f.axis, f.variable, f.terms, data, w, self.bounds) for f, data, w in parts)
        )

    def constant_gains(self) -> list[dict[str, tuple[float, float]]] | None:
        """For each axis, the best constant value of each gain and its σ; None unless learned from tours or logs."""
        return self._setup.gains

    @property
    def forecast(self) -> Forecast | None:
        """What to expect of the schedule on its machine, if that was saved with it."""
        return self._setup.forecast

    def predict(self, positions: ArrayLike) -> Prediction:
        """The parameters' mean and standard deviation at `positions` `(..., d)`, in physical units."""
        return self._fit.predict(self._checked(positions))

    def predict_mean(self, positions: ArrayLike) -> Tensor:
        """`predict(positions).mean`, without the cost of the standard deviation."""
        return self._fit.mean(self._checked(positions))

    def sample(self, positions: ArrayLike, count: int = 1, *, prior: bool = False, seed: int = 0) -> Tensor:
        """Draws `(count, points, parameters)` at `positions` `(points, d)` from the posterior, or the prior."""
        return self._fit.sample(self._checked(positions).reshape(-1, len(self.variables)), count, prior, seed)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each trained value minus its prediction from the others, and the standard deviation expected of that."""
        return self._fit.leave_one_out()

    def tracking_error(self, positions: ArrayLike) -> tuple[Tensor, Tensor]:
        """The predicted ‖e‖ of the trained move with this schedule, and with the best parameters; each `(...)`."""
        best, added = self._fit.tracking_error(self._checked(positions))
        return torch.hypot(best, added), best

    def suggest(
        self, count: int = 1, *, acquisition: Acquisition = "variance", allowed: ArrayLike | None = None, seed: int = 0
    ) -> Tensor:
        """The `count` different positions, `(count, d)`, at which to train next.

        Args:
            acquisition: "variance", "integrated_variance", "mutual_information", or a function from `model` to a
                BoTorch acquisition.
            allowed: `(points, d)` to choose from; by default a fine grid over `bounds`, less the trained positions.
        """
        box = self._fit.box
        if allowed is None:
            x = covering(self.bounds.T, 257 if len(self.variables) == 1 else 33, 2048, seed)
            fresh = (x[:, None] - self._fit.model.x).abs().amax(-1).amin(-1) > 1e-9
            candidates = box.from_unit(x[fresh] if fresh.sum() >= count else x)
        else:
            candidates = self._checked(allowed).reshape(-1, len(self.variables)).unique(dim=0)
        return choose(self._fit.model, box, acquisition, candidates, count)

    def feedforward(self, position: ArrayLike, reference: Reference | ArrayLike | None = None) -> Tensor:
        """The force `(..., samples, inputs)` for a move at `position` `(..., d)`, by default the trained move.

        A variable that an axis travels along starts at `position` and follows the move. The others stay there.
        """
        drive, move, rho = self.drive, self.drive.move(reference), self._checked(position)
        if not drive.forces:
            return drive.clip(drive.basis.apply(move, self.predict_mean(rho)))
        forces = [self.feedforward_along(drive.path(start, move), move) for start in rho.reshape(-1, rho.shape[-1])]
        return torch.stack(forces).reshape(*rho.shape[:-1], *forces[0].shape)

    def feedforward_along(
        self, path: Reference, reference: Reference | None = None, *, form: Literal["dynamic", "frozen"] = "dynamic"
    ) -> Tensor:
        """The force `(samples, inputs)` while the position follows `path`, which has one axis per variable.

        It includes cogging and friction if they were learned, so `path` is in absolute positions. Friction starts
        relaxed. Beyond the travel that was learned, everything but the phase of the cogging keeps its last value.

        Args:
            form: "frozen" applies δ(ρ(t)) r⁗; "dynamic" applies d²/dt² (δ(ρ(t)) r″), since the inverse depends
                dynamically on the scheduling (van Haren, Blanken and Oomen, arXiv 2303.07932).
        """
        if form not in ("dynamic", "frozen"):
            raise InputError(f"unknown form {form!r}; {suggest(form, ['dynamic', 'frozen'])}")
        move = self.drive.move(reference).to(self.bounds.device)
        if not isinstance(path, Reference) or path.position.shape != (len(move.position), len(self.variables)):
            raise InputError(
                f"path: expected a Reference of {len(move.position)} samples and {len(self.variables)} axes."
            )
        path = path.to(self.bounds.device)
        within = self._within_travel(path)
        theta, rates = parameters_along(self.predict_mean, within, self._fit.box.span, form == "dynamic")
        return self.drive.along(path.position, move, theta, rates)

    def _fitted(self, data: Observations | Evidence, state: Any) -> Regression | Posterior:
        setup, box, held = self._setup, Box(self.bounds), held_parameters(self._setup.constant, self.names)
        if isinstance(data, Evidence):
            return Posterior(data, box, held, state)
        form = box, setup.kernel, setup.mean == "zero", held
        return regress(data, *form) if state is None else Regression(data, *form, state)

    def _within_travel(self, path: Reference) -> Reference:
        position, travelled = path.position.clone(), self.drive.travelled
        position[:, travelled] = position[:, travelled].clamp(*self.positions[:, travelled].to(position).aminmax(dim=0))
        inside = (position - path.position).abs() <= 1e-9 * self._fit.box.span
        return replace(mapped(path, lambda signal: signal * inside), position=position)

    def _checked(self, positions: ArrayLike) -> Tensor:
        checked = as_positions(positions, len(self.variables), self.bounds)
        if not checked.numel():
            raise InputError("positions: expected at least one.")
        return checked


def content_of(schedule: Schedule) -> dict[str, Any]:
    """What `save` writes, and `file.from_json` restores."""
    setup = replace(schedule._setup, drive=schedule._setup.drive and schedule.drive)
    return file.to_json(schedule._fit.data, setup, schedule.state())


def posterior_of(schedule: Schedule) -> Posterior:
    """The GP behind a schedule that was learned from tours or logs."""
    assert isinstance(schedule._fit, Posterior)
    return schedule._fit


def held_parameters(constant: Sequence[str], names: Sequence[str]) -> list[int]:
    """The indices of the parameters that `constant` names, singly or by term."""
    terms = [name.partition("[")[0] for name in names]
    for word in constant:
        if word not in (*names, *terms):
            raise InputError(f"constant: {word!r} is not in the basis; {suggest(word, [*terms, *names])}")
    held = [k for k, name in enumerate(names) if name in constant or terms[k] in constant]
    if len(held) == len(names):
        raise InputError("constant: at least one parameter must be left to vary with position.")
    return held
