"""What the user should know about the logs and the drive, in sentences."""

import numpy as np

from gpsnap_torch.identification.excitation import MOVES, count_moves, turns_throughout
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.merit.gauge import Gauge
from gpsnap_torch.merit.wording import counted, listed, percent, quantity
from gpsnap_torch.terms.friction import Friction

_FEWEST_MOVES = 3
_POOR = 0.1  # of the feedback force left unexplained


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
        return "This is the whole force that the axis needs, the drive's own share included."
    if logged:
        return f"This force replaces {logged}."
    return "This force adds to the machine as it last ran, so keep the drive's own gains."


def warnings(last: ClosedRun) -> list[str]:
    """What could not be told, and what follows from that."""
    run = last.run
    whole = (
        "The schedule is the whole force that the axis needs. Take off it whatever the drive adds by itself"
        f"{' beside the logged feedforward' * ('feedforward' in run.channels)}, such as its own gains or a cascade's "
        "velocity loop."
    )
    if run.reference is None:
        return [
            "Without a setpoint channel (--reference) the controller is not known, so no error is predicted, and a "
            f"delay between the channels passes for jerk gain. {whole}"
        ]
    if not last.drives:
        return [
            f"The controller cannot be told from {run.path.name}: no linear law of the error explains the force. The "
            "usual causes are a slow logger, too few digits, gains that switch, or a table in the drive that is not "
            f"logged (--feedforward). So no error is predicted, and there is no campaign.toml. {whole}"
        ]
    if last.loop is None:
        return [
            f"The controller found in {run.path.name} cannot be verified, as it makes no stable loop with the mass "
            "that the moves show. So no error is predicted, and there is no campaign.toml. Record moves that speed up "
            "and slow down briskly."
        ]
    worst = max(drive.unexplained * bool(drive.feedback.reach) for drive in last.drives)
    rough = (
        f"The controller leaves {percent(worst)} of the feedback force unexplained, so the prediction is rough. Log "
        "the drive's command at the servo rate, with all its digits, and any feedforward that it adds (--feedforward)."
    )
    return [rough] * (worst > _POOR)


def on_the_moves(setpoints: list[Array], found: Estimate, axes: list[str]) -> list[str]:
    """Few moves say little about others, and how friction builds up shows only where an axis turns round."""
    sentences = []
    for k, (axis, variable, own) in enumerate(zip(axes, found.scope.along, found.axes, strict=True)):
        name = f"Axis {axis}" if len(axes) > 1 else "The axis"
        if variable is not None and (count := sum(count_moves(s[:, k]) for s in setpoints)) < _FEWEST_MOVES:
            sentences.append(
                f"{name} makes {counted(count, 'move')} in the logs, so the result may hold only for the same speed "
                "and place. Record ten or more different moves."
            )
        elif any(isinstance(term, Friction) for term in own.terms) and not turns_throughout(setpoints, k):
            sentences.append(
                f"{name} reverses at only a few places in the logs, so the friction just after a reversal is poorly "
                "known, and the error there may be larger than predicted. Record short moves back and forth all along "
                "the travel, and learn again."
            )
    return sentences


def on_the_fit(last: ClosedRun, sample_time: float | None) -> list[str]:
    notes = []
    if unit := next(filter(None, last.run.force_unit), None):
        named = "the log's own units" if unit == "units" else unit
        notes.append(f"Forces stay in {named}; --force-gain converts them, and is 1 if they are in N or N·m already.")
    if bands := [drive.feedback.band / last.run.step for drive in last.drives if drive.feedback.reach]:
        slower = " If the servo is faster than the logger, give --sample-time before you start a campaign."
        known = f"The log shows the controller up to about {quantity(min(bands), 'Hz')}, not sample by sample."
        notes.append(known + slower * (sample_time is None))
    return notes


def on_the_drive(last: ClosedRun, gauge: Gauge) -> list[str]:
    """A cascade without velocity feedforward is better mended in the drive than by force."""
    advice = []
    for drive in last.drives:
        axis = gauge.axes[drive.axis]
        if drive.feedback.integrates and (stiffness := -drive.terms.get("position", 0.0)) > 0:
            force = stiffness * np.ptp(last.run.setpoint[:, drive.axis]) / 2
            if force > np.abs(last.run.force[:, drive.axis]).max() / 2:
                size = quantity(force, last.run.force_unit[drive.axis] or gauge.units.force(axis))
                advice.append(
                    f"The drive{f' of {axis}' * (len(gauge.axes) > 1)} has less than full velocity feedforward, and "
                    "its integrator works against any gain that makes up for that. So the schedule holds a force that "
                    f"grows with position, to ±{size}, and the constant gains alone will not do. It is better to set "
                    "the drive's velocity feedforward to 100%, and learn from a new log."
                )
    return advice
