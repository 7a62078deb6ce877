"""The loop that ran in each log: the drives of its axes around one rigid model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.config.systems import Model
from gpsnap_torch.identification import faults
from gpsnap_torch.identification.drive import AxisDrive, controller_keys
from gpsnap_torch.identification.excitation import unexcited
from gpsnap_torch.identification.feedback import Feedback
from gpsnap_torch.identification.naming import Keys, coupled_form, root_form
from gpsnap_torch.identification.rigid import Rigid, fit_rigid
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.search import find_drive
from gpsnap_torch.identification.signals import rms
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.plants.configured.systems import build_plant
from gpsnap_torch.systems import Loop

_JOINT = 0.03  # s, left out where two runs are joined


@dataclass(frozen=True, eq=False)
class ClosedRun:
    """A run with its channels in step, and what is known of its loop.

    Attributes:
        drives: one for each axis, or none if the controller of any could not be told.
        loop: None unless it is stable with the rigid model, which is then `model`, as a table.
    """

    run: Run
    drives: list[AxisDrive]
    loop: Loop | None = None
    model: Keys | None = None

    @property
    def coupled(self) -> bool:
        return _coupled(self.drives)

    def controller(self) -> list[Keys]:
        """The `[[controller]]` tables."""
        if not self.coupled:
            return [controller_keys(drive) for drive in self.drives]
        names = dict.fromkeys(term for drive in self.drives for term in drive.terms)
        terms = {term: [drive.terms.get(term, 0.0) for drive in self.drives] for term in names}
        return [coupled_form([drive.feedback for drive in self.drives]) | ({"setpoint": terms} if terms else {})]


def close_loops(runs: list[Run], notes: list[str]) -> list[ClosedRun]:
    """Find each run's controller, beginning where the error is largest, and refuse channels that make no sense."""
    rigid, axes = _joint_model(runs), range(runs[0].force.shape[1])
    moving = [axis for axis in axes if any(faults.moves(run, axis) for run in runs)]
    weighed = all("acceleration" not in unexcited(runs, axis) for axis in moving)  # else the mass is the controller's
    closed: dict[int, ClosedRun] = {}
    before: list[AxisDrive | None] = [None for _ in axes]
    for index in sorted(range(len(runs)), key=lambda k: -rms(runs[k].error) * min(len(runs[k].known), 4000)):
        run, drives = runs[index], []
        for axis in axes if run.reference is not None else ():
            if drive := find_drive(run, axis, partial(_acceptable, rigid, axis, run.step), before[axis]):
                if _lacks_feedforward(drive, notes):
                    return close_loops([_with_feedforward(other, axis) for other in runs], notes)
                run, before[axis] = drive.run, drive
                drives.append(drive)
        own = rigid if len(runs) == 1 else _joint_model([run])
        for axis in axes:
            faults.check_sign(run, axis, own)
        for drive in drives:
            if drive.feedback.static_gain(drive.axis) < 0:
                faults.pushes_away(run, drive.axis, own)
        drives = drives if len(drives) == len(axes) else []
        closed[index] = _closed(run, drives, rigid) if drives and weighed else ClosedRun(run, drives)
    return [closed[index] for index in range(len(runs))]


def _joint_model(runs: list[Run]) -> Rigid:
    known = [run.known.copy() for run in runs]
    for part in known if len(runs) > 1 else ():
        edge = max(4, round(_JOINT / runs[0].step))
        part[:edge] = part[-edge:] = False
    position, setpoint, force = ([getattr(run, role) for run in runs] for role in ("position", "setpoint", "force"))
    return fit_rigid(position, setpoint, force, np.concatenate(known), runs[0].step)


def _acceptable(rigid: Rigid, axis: int, step: float, feedback: Feedback) -> bool:
    """In a log the plant's inverse explains the force too, but only a controller makes a stable loop with it."""
    if not feedback.reach:
        return bool(feedback.numerators[axis].any())
    if not rigid.credible[axis]:
        return feedback.static_gain(axis) > 0
    lag = rigid.lag[axis] + feedback.delay
    return _stable_loop([root_form(feedback, axis)], rigid.of_axis(axis), lag, step) is not None


def _closed(run: Run, drives: list[AxisDrive], rigid: Rigid) -> ClosedRun:
    feedbacks = [drive.feedback for drive in drives]
    tables = [coupled_form(feedbacks)] if _coupled(drives) else list(map(root_form, feedbacks, range(len(drives))))
    lags = [lag + drive.late.get("force", 0) for lag, drive in zip(rigid.lag, drives, strict=True)]
    found = _stable_loop(tables, rigid, float(np.median(lags)), run.step) if (rigid.drawn > 0).all() else None
    return ClosedRun(run, drives, *(found or ()))


def _stable_loop(tables: list[Keys], rigid: Rigid, lag: float, step: float) -> tuple[Loop, Keys] | None:
    """With the delay that was found or, since cogging and modes blur it, a shorter one."""
    controller = build_controller([Controller.model_validate(table) for table in tables], step)
    for delay in range(max(0, round(lag)), -1, -1):
        model = rigid.keys(step, delay)
        loop = Loop(build_plant(Model.model_validate(model), ["x"], step)(torch.zeros(1).double()), controller)
        if loop.is_stable():
            return loop, model
    return None


def _coupled(drives: list[AxisDrive]) -> bool:
    return any(np.delete(drive.feedback.numerators, drive.axis, 0).any() for drive in drives)


def _lacks_feedforward(drive: AxisDrive, notes: list[str]) -> bool:
    """Whether the force channel is the feedback alone."""
    run, own = drive.run, drive.own_force
    applied = run.feedforward[:, drive.axis]
    if not np.ptp(applied) or own.std() < 0.05 * applied.std():
        return False
    share = np.polyfit(applied[run.known], own[run.known], 1)[0]
    if (own - share * applied)[run.known].std() > 0.01 * own.std() or "setpoint" not in controller_keys(drive):
        return False
    name = f"{run.path.name}: {run.channels['force'][drive.axis]!r}"
    if abs(1 + share) < 0.005:
        notes.append(f"{name} is the feedback alone, so the feedforward was added to it.")
        return True
    notes.append(
        f"{name} holds {1 + share:.4g} times the feedforward channel. The difference is taken for a term of the "
        "drive's own; if the two are in different units, convert the feedforward and learn again."
    )
    return False


def _with_feedforward(run: Run, axis: int) -> Run:
    return replace(run, force=run.force + run.feedforward * (np.arange(run.force.shape[1]) == axis))
