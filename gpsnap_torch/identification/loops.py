"""The loop that ran in each log: the drives of its axes around one rigid model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.config.systems import Model
from gpsnap_torch.identification import faults
from gpsnap_torch.identification.drive import AxisDrive, controller_keys
from gpsnap_torch.identification.excitation import unexcited
from gpsnap_torch.identification.feedback import Feedback
from gpsnap_torch.identification.naming import Keys, coupled_form, root_form
from gpsnap_torch.identification.rigid import Rigid, rigid_model
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.identification.search import find_drive
from gpsnap_torch.logs.signals import rms
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.plants.configured.systems import build_plant
from gpsnap_torch.systems import Loop


@dataclass(frozen=True, eq=False)
class ClosedRun:
    """A run with its channels in step, and what is known of its loop.

    Attributes:
        drives: one for each axis, or none if the controller of any could not be told.
        rigid: the body that all runs show.
        loop: None unless it is stable with the rigid model, which is then `model`, as a table.
        rejected: the drives whose law came near the force, but does not explain it.
        named: whether a controller may be given as the PID or the cascade that comes near it.
    """

    run: Run
    drives: list[AxisDrive]
    rigid: Rigid
    loop: Loop | None = None
    model: Keys | None = None
    rejected: tuple[AxisDrive, ...] = ()
    named: bool = True

    def controller(self) -> list[Keys]:
        """The `[[controller]]` tables."""
        axes = len(self.drives)
        if self.named and not any(
            np.delete(drive.feedback.numerators[:axes], drive.axis, 0).any() for drive in self.drives
        ):
            return [controller_keys(drive) for drive in self.drives]
        names = dict.fromkeys(term for drive in self.drives for term in drive.terms)
        terms = {term: [drive.terms.get(term, 0.0) for drive in self.drives] for term in names}
        return [coupled_form([drive.feedback for drive in self.drives]) | ({"setpoint": terms} if terms else {})]


def close_loops(runs: list[Run], notes: list[str]) -> list[ClosedRun]:
    """Find each run's controller, beginning where the error is largest, and refuse channels that make no sense."""
    rigid, axes = rigid_model(runs), range(runs[0].force.shape[1])
    moving = [axis for axis in axes if any(faults.moves(run, axis) for run in runs)]
    weighed = all("acceleration" not in unexcited(runs, axis) for axis in moving)  # else the mass is the controller's
    closed: dict[int, ClosedRun] = {}
    before: list[AxisDrive | None] = [None for _ in axes]
    for index in sorted(range(len(runs)), key=lambda k: -rms(runs[k].error) * min(len(runs[k].known), 4000)):
        run, drives, rejected = runs[index], [], []
        own = rigid if len(runs) == 1 else rigid_model([run])
        for axis in axes:
            faults.check_sign(run, axis, own)
        for axis in axes if run.reference is not None else ():
            acceptable = partial(_acceptable, rigid, axis, run.step)
            drive = find_drive(run, axis, acceptable, before[axis])
            if drive and drive.holds:
                if _lacks_feedforward(drive, notes):
                    only = np.equal(axes, axis)
                    return close_loops([replace(one, force=one.force + one.feedforward * only) for one in runs], notes)
                run, before[axis] = drive.run, drive
                drives.append(drive)
            else:
                _refuse_if_mirrored(run, axis, own, acceptable)
                rejected += [drive] if drive else []
        entry = ClosedRun(run, drives if len(drives) == len(axes) else [], rigid, rejected=tuple(rejected))
        closed[index] = _closed(entry) if entry.drives and weighed else entry
    return [closed[index] for index in range(len(runs))]


def _refuse_if_mirrored(run: Run, axis: int, rigid: Rigid, acceptable: Callable[[Feedback], bool]) -> None:
    """Raise if a controller explains the force once position and setpoint are exchanged, or else its sign."""
    evidence = "the force pushes the axis away from its setpoint"
    if rigid.credible[axis]:
        mirrored = replace(run, position=run.setpoint, reference=run.position)
    else:
        mirrored = replace(run, force=-run.force, feedforward=-run.feedforward)
    if (drive := find_drive(mirrored, axis, acceptable, simple=True)) and drive.holds:
        if rigid.credible[axis]:
            faults.swapped(run, axis, "position", "reference", evidence)
        faults.wrong_sign(run, axis, evidence)


def _acceptable(rigid: Rigid, axis: int, step: float, feedback: Feedback) -> bool:
    """In a log the plant's inverse, C = −1/P, explains the force too, and so does any mixture with it.

    Bode's integral tells them from a controller: over any band from 0, the mean of log |1 + P C| is hardly negative.
    """
    if feedback.response(np.array([min(0.002, feedback.band / 10)]))[axis].real <= 0:
        return False
    if not rigid.credible[axis]:
        return True
    body, lag = rigid.of_axis(axis), rigid.lag[axis] + feedback.delay
    cycles = np.linspace(0, 0.1, 201)[1:]
    s = 2j * np.pi * cycles / step
    inverse = (body.mass.item() * s**2 + body.damping * s + body.stiffness) * np.exp((lag + 0.5) * step * s)
    integral = np.log(np.abs(1 + feedback.response(cycles)[axis] / inverse)).cumsum()
    if (integral < -np.log(2) * np.arange(1, len(cycles) + 1)).any():
        return False
    return not feedback.reach or _stable_loop([root_form(feedback, axis)], body, lag, step) is not None


def _closed(entry: ClosedRun) -> ClosedRun:
    rigid = entry.rigid
    lag = np.median([lag + drive.late.get("force", 0) for lag, drive in zip(rigid.lag, entry.drives, strict=True)])
    found = _stable_loop(entry.controller(), rigid, float(lag), entry.run.step) if (rigid.sign > 0).all() else None
    if not found and entry.named and any(drive.hides_motor for drive in entry.drives):
        return _closed(replace(entry, named=False))  # the screw's mode is in its law, and a cascade distorts that
    return replace(entry, loop=found[0], model=found[1]) if found else entry


def _stable_loop(tables: list[Keys], rigid: Rigid, lag: float, step: float) -> tuple[Loop, Keys] | None:
    """With the delay that was found or, since cogging and modes blur it, a shorter one."""
    controller = build_controller([Controller.model_validate(table) for table in tables], step)
    for delay in range(max(0, round(lag)), -1, -1):
        model = rigid.keys(step, delay)
        loop = Loop(build_plant(Model.model_validate(model), ["x"], step)(controller.A.new_zeros(1)), controller)
        if loop.is_stable():
            return loop, model
    return None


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
