"""What the user should know about the logs and the drive."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpsnap_torch.axes import default_axes
from gpsnap_torch.identification.drive import SIZEABLE, AxisDrive
from gpsnap_torch.identification.excitation import MOVES, count_moves, turns_throughout
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.identification.runs import Run
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import rms
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.merit.wording import listed, percent
from gpsnap_torch.terms.friction import Friction

_FEWEST_MOVES = 3
_WHOLE = (
    "The schedule is the whole force that the axis needs. Take off it whatever the drive adds by itself{beside}, such "
    "as its own gains or a cascade's velocity loop."
)
NO_SETPOINT = Finding(
    "no setpoint",
    "Without a setpoint channel (--reference) the controller is not known, so no error is predicted, and a delay "
    "between the channels passes for jerk gain.",
    remedy=_WHOLE,
)
NO_CONTROLLER = Finding(
    "no controller",
    "The controller cannot be told from {log}: {reason}. So no error is predicted, there are no gains to add, and "
    "there is no campaign.toml.",
    "The usual causes are a slow logger, too few digits, gains that switch, a table in the drive that is not logged "
    "(--feedforward), or speed from the motor's own encoder (--motor-position).",
    "Log the drive's command at the servo rate, with all its digits. " + _WHOLE,
)
UNSTABLE = Finding(
    "unverified controller",
    "The controller found in {log} cannot be verified, as it makes no stable loop with the mass that the moves show. "
    "So no error is predicted, and there is no campaign.toml.",
    remedy="Record moves that speed up and slow down briskly.",
)
DISTURBANCE = Finding(
    "disturbance",
    "The force of {axis} holds a disturbance of {size} RMS that follows neither the error nor the setpoint. The "
    "schedule does not cancel it, so the error that it causes will stay.",
    "It may be a test signal that is added to the drive's output.",
    "Switch it off, and record again.",
)
DUAL = Finding(
    "dual loop",
    "{axis} has a dual loop, whose speed comes from the motor's encoder. The schedule makes up for what that adds, and "
    "the controller is given as if the motor and the load were one body.",
    severity="note",
)
SEEMS_DUAL = Finding(
    "dual loop",
    "{axis} seems to have a dual loop, whose speed comes from the motor's encoder. The loop holds up to {band}; above "
    "that, and at reversals with backlash, this log cannot show it.",
    "A force that is logged a few samples late looks much the same.",
    remedy="Log that encoder too, and name it with --motor-position.",
    severity="note",
)
NOT_DUAL = Finding("single loop", "The controller of {axis} does not use --motor-position.", severity="note")
BAND = Finding("narrow band", "The log shows the controller up to about {band}, not sample by sample.", severity="note")
OWN_UNITS = Finding(
    "own units",
    "Forces stay in {unit}; --force-gain converts them, and is 1 if they are in N or N·m already.",
    severity="note",
)
FEW_MOVES = Finding(
    "few moves",
    "{axis} makes {count:move} in the logs, so the result may hold only for the same speed and place.",
    remedy="Record ten or more different moves.",
)
ONE_WAY = Finding(
    "one way",
    "{axis} moves one way only in the logs, so friction cannot be told from a constant force. Do not use the result in "
    "the other direction, where it may push against the motion.",
    remedy="Record moves in both directions.",
)
FEW_REVERSALS = Finding(
    "few reversals",
    "{axis} reverses at only a few places in the logs, so the friction just after a reversal is poorly known, and the "
    "error there may be larger than predicted.",
    remedy="Record short moves back and forth all along the travel, and learn again.",
)
_TURN_ON = (
    "Best set the drive's velocity feedforward to 100%, discard this result and learn from a new log. The result is "
    "only for the drive as it ran."
)
FIGHTS = Finding(
    "no velocity feedforward",
    "The drive of {axis} has less than full velocity feedforward, and its integrator works against any gain that makes "
    "up for that. So the schedule holds a force that grows with position, to ±{size}, and the constant gains alone "
    "will not do.",
    remedy=_TURN_ON,
    severity="advice",
)
LAGS = Finding(
    "no velocity feedforward",
    "Most of the error of {axis} is lag in proportion to its speed, since its drive has less than full velocity "
    "feedforward. Of the velocity gain, {gain} makes up for that.",
    remedy=_TURN_ON,
    severity="advice",
)
UPSET = Finding(
    "upset",
    "{log} from {start} to {end} was left out, since the rest of the log does not explain the force there.",
    "It may be a collision, a push, or one move that is far faster than the others.",
    severity="note",
)
IMPOSSIBLE = Finding(
    "impossible gain",
    "The {what} of {axis} comes out negative, {value} ± {sigma}, which no axis has. It is taken as 0.",
    "The usual causes are a wrong sign of the force, a force that is logged late, a spring, or friction that falls "
    "with speed.",
    "Check the channels, and record {moves}.",
)
SIMPLER = Finding(
    "simpler stage",
    "On data left out of the fit, further terms do not help {axis}, so its schedule ends at the stage '{stage}'.",
    severity="note",
)


def excluded(runs: list[Run]) -> list[dict[str, Any]]:
    """The upsets, in seconds from the start of their logs."""
    edges = [(run, np.flatnonzero(np.diff(np.pad(np.atleast_1d(run.upset), 1))).reshape(-1, 2)) for run in runs]
    times = [(run.path.name, *(run.start + run.step * ends).tolist()) for run, own in edges for ends in own]
    return [{"log": log, "start": start, "end": end} for log, start, end in times]


def on_the_result(
    found: Estimate,
    stages: list[str],
    runs: list[Run],
    setpoints: list[Array],
    unexcited: list[list[str]],
    changes: bool,
) -> Iterator[Finding]:
    """A gain that is negative within its uncertainty is only too small to show, and is listed as left out.

    If the result `changes` anything, it matters that few moves say little about others, and that friction builds up
    only where an axis turns round.
    """
    for upset in excluded(runs):
        yield UPSET.filled(log=upset["log"], start=f"{upset['start']:.2f}", end=f"{upset['end']:.2f} s")
    axes = found.scope.basis.axes
    for k, (axis, stage, variable) in enumerate(zip(found.axes, stages, found.scope.along, strict=True)):
        for term, (value, sigma) in axis.impossible.items():
            if -value > 2 * sigma:
                what = {"acceleration": "mass", "velocity": "viscous friction", "coulomb": "Coulomb friction"}[term]
                moves = MOVES.get(term, MOVES["friction"])
                yield IMPOSSIBLE.on(axes, k).filled(what=what, value=value, sigma=sigma, moves=moves)
        if stage != WHOLE:
            yield SIMPLER.on(axes, k).filled(stage=stage)
        if changes and "friction" in unexcited[k] and unexcited[k] != list(MOVES):
            yield ONE_WAY.on(axes, k)
        if changes and variable is not None and (count := sum(count_moves(s[:, k]) for s in setpoints)) < _FEWEST_MOVES:
            yield FEW_MOVES.on(axes, k).filled(count=count)
        elif changes and any(isinstance(term, Friction) for term in axis.terms) and not turns_throughout(setpoints, k):
            yield FEW_REVERSALS.on(axes, k)


def left_out(missing: list[list[str]], axes: list[str]) -> dict[str, str]:
    """By term, the moves that would excite it."""
    lacking = {term: [axis for axis, own in zip(axes, missing, strict=True) if term in own] for term in MOVES}
    return {term: MOVES[term] + f" of {listed(names)}" * (len(axes) > 1) for term, names in lacking.items() if names}


def role(last: ClosedRun, improves: bool | None) -> str:
    """How the force relates to what ran."""
    logged = listed([repr(name) for name in last.run.channels.get("feedforward", [])])
    if improves is False:
        return f"No change is proposed: this force {f'reproduces {logged} as it ran' if logged else 'is zero'}."
    if not last.drives:
        return "This force stands for all that the axis needs, the drive's own share included."
    if logged:
        return f"This force replaces {logged}."
    return "This force adds to the machine as it last ran, so keep the drive's own gains."


def on_the_loop(last: ClosedRun, sample_time: float | None = None) -> Iterator[Finding]:
    """Every finding about the controller of the `last` run and about its units."""
    run, beside = last.run, " beside the logged feedforward" * ("feedforward" in last.run.channels)
    if unit := next(filter(None, run.force_unit), None):
        yield OWN_UNITS.filled(unit="the log's own units" if unit == "units" else unit)
    if run.reference is None:
        yield NO_SETPOINT.filled(beside=beside)
    elif not last.drives:
        yield NO_CONTROLLER.filled(reason=_reason(last), beside=beside, log=run.path.name)
    elif last.loop is None:
        yield UNSTABLE.filled(log=run.path.name)
    for drive in last.drives:
        yield from (f.on(default_axes(len(last.drives)), drive.axis) for f in _of_drive(drive, sample_time))


def _reason(last: ClosedRun) -> str:
    if not last.rejected:
        return "no linear law of the error explains the force"
    if last.rejected[0].source == "gains":
        return "its gains change during the log"
    return f"the best law of the error leaves {percent(last.rejected[0].unexplained)} of the feedback force unexplained"


def _of_drive(drive: AxisDrive, sample_time: float | None) -> Iterator[Finding]:
    run, axis, feedback = drive.run, drive.axis, drive.feedback
    unit, band = run.force_unit[axis] or ("N·m" if run.rotary[axis] else "N"), (feedback.band / run.step, "Hz")
    fed_back, added = feedback.force(run.inputs(axis)), float(drive.remainder[run.known].std())
    if drive.disturbance.any() and added > SIZEABLE * min(fed_back.std(), run.force[:, axis].std()):
        yield DISTURBANCE.filled(size=(added, unit))
    if run.motor is not None:
        yield DUAL if drive.dual else NOT_DUAL
    if run.motor is None and drive.dual:
        yield SEEMS_DUAL.filled(band=band)
    elif feedback.reach:
        slower = "If the servo is faster than the logger, give --sample-time before you start a campaign."
        dual = "If the speed comes from the motor's own encoder, name it with --motor-position."
        remedies = [slower] * (sample_time is None) + [dual] * (run.motor is None and run.logged_step == run.step)
        yield replace(BAND, remedy=" ".join(remedies)).filled(band=band)
    # A cascade without velocity feedforward is better mended in the drive than by force.
    force = -drive.terms.get("position", 0.0) * np.ptp(run.setpoint[:, axis]) / 2
    gain, speed = -drive.terms.get("velocity", 0.0), np.gradient(run.setpoint[:, axis], run.step)
    if feedback.integrates and force > np.abs(run.force[:, axis]).max() / 2:
        yield FIGHTS.filled(size=(float(force), unit))
    elif rms(drive.window(fed_back - gain * speed)) < rms(drive.window(fed_back)) / 2:
        yield LAGS.filled(gain=(gain, f"{unit}·s/{'rad' if run.rotary[axis] else 'm'}"))
