"""Says why a recorded reference is not the planned move."""

import math
from collections.abc import Sequence

import numpy as np

from gpsnap_torch.logs.alignment import comparison
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.channels.timing import samples

_MAX_SLIPS = 6
_SEARCH = 40
_TOUR_SLACK = 1e-5  # of the range, for rounding that grows with the distance from the first move
_RERUN = "run the reference of this trial, and check that this is its log."


def explain_mismatch(recorded: Array, plan: Array, axes: Sequence[str], timed: bool) -> str:
    """The most specific cause that fits. `timed` says that time stamps already rule out lost samples."""
    main = int(np.argmax(np.ptp(plan, axis=0)))
    if not np.ptp(recorded, axis=0).any():
        short = f" in a recording that is too short, {len(recorded)} of {len(plan)} samples" * (
            len(recorded) < len(plan)
        )
        return f"the reference never moves{short}; name the setpoint with `reference`, and record the whole trial."

    # The recording is taken to rest beyond its ends, so that a move that is over too soon can be compared too.
    count = len(plan)
    padded = np.pad(recorded, ((count, count), (0, 0)), mode="edge")
    trace, move = padded[:, [main]], plan[:, [main]]
    xx, xp, pp = (moment[count - 1 : len(padded)] for moment in comparison.moments(trace, move))
    closest = int(np.argmin(xx - 2 * xp + pp))
    if cause := _slips(trace, move, closest, timed):
        return cause

    # Now at any scale. Of two moves alike in shape, one in the planned direction is the likelier trial.
    likeness = xp / np.sqrt(np.maximum(xx, 1e-6 * xx.max() + 1e-300) * pp)
    start = int(np.argmax(likeness if likeness.max() > 0.98 else np.abs(likeness)))
    tour = len(comparison.moves(plan)) > comparison.TOUR_MOVES
    if tour:
        start = int(np.argmax(np.abs(likeness) - 1e-9 * (likeness < 0)))
    window = padded[start : start + count]
    if tour and not comparison.matches(window[:, [main]] * pp[start] / xp[start], move):
        return _other_tour(recorded[:, [main]], move, timed)
    for axis, name in enumerate(axes):
        if cause := _other_size(window[:, [axis]], plan[:, [axis]], np.ptp(plan[:, main])):
            return cause.format(reference="the reference" + (f" of axis {name!r}" if len(axes) > 1 else ""))

    stretch = _duration(padded[:, main], plan[:, main], start)
    if math.isfinite(stretch) and abs(stretch - 1) > 0.02:
        cause = f"this is a log of another move, with other timing: it takes {stretch:.3g} times as many samples; "
        return cause + (_RERUN if timed else "check the move, and that the log was recorded at the servo rate.")
    residual = padded[closest : closest + count] - plan
    residual = np.abs(residual - np.median(residual, axis=0))
    sample, axis = (int(index) for index in np.unravel_index(np.argmax(residual), residual.shape))
    return (
        f"this is a log of another move, with other timing or shape{'' if timed else ', or many samples were lost'}: "
        f"the reference of axis {axes[axis]!r} is {residual.max():.3g} off the plan near sample "
        f"{int(np.clip(closest - count + sample, 0, len(recorded) - 1))}; {_RERUN}"
    )


def _other_tour(trace: Array, plan: Array, timed: bool) -> str:
    """Find the tour's first move in the recording of one axis, and say where the two part."""
    moves, best = comparison.moves(plan), (0, 0)
    opening = plan[: moves[1].start + 1]
    xx, xp, pp = (moment[len(opening) - 1 : len(trace)] for moment in comparison.moments(trace, opening))
    misfit = xx - 2 * xp + pp
    for _ in range(min(len(moves), len(misfit))):
        near = int(np.argmin(misfit))
        misfit[max(0, near - len(opening) // 2) : near + len(opening) // 2 + 1] = np.inf
        start = max(0, comparison.refine(trace, opening, near))
        if not comparison.matches(*comparison.overlap(trace, opening, start)):
            break
        window, part = comparison.overlap(trace, plan, start)
        limit = comparison.tolerance(window[: len(opening)], part[: len(opening)]) + _TOUR_SLACK * np.ptp(plan)
        apart = np.abs(window - part - window[0] + part[0]) > limit
        best = max(best, (int(np.argmax(np.append(apart, True))), start))
    index, start = best
    if not index and len(trace) <= moves[1].start + len(opening):
        return f"the recording is too short: it has {len(trace)} of the trial's {len(plan)} samples; record it all."
    if not index:
        return "this is a log of another tour" + ("" if timed else ", or one not at the servo rate") + f"; {_RERUN}"
    where = f"at sample {start + index}, in move {sum(move.start <= index for move in moves)} of {len(moves)}"
    if np.ptp(trace[min(start + index, len(trace) - 1) : start + len(plan)]) <= limit:
        return f"the tour was cut short: the reference stops {where}; run the whole trial again."
    cause = "it was paused or changed" if timed else "it was paused or changed, samples were lost"
    return (
        f"the reference leaves the planned tour {where}: {cause}, or this is another trial's log; run the trial again."
    )


def _slips(trace: Array, move: Array, near: int, timed: bool) -> str | None:
    """Follow the plan along the padded `trace`. Where they part, look for the plan sample at which they rejoin."""
    count, (_, end) = len(move), comparison.moving_part(move)
    limit = float(comparison.tolerance(trace[near : near + count], move)[0])
    values, plan = trace[:, 0] - trace[max(near - 8, 0), 0], move[:, 0]

    def run(at: int, index: int) -> int:
        """For how many samples the recording from `at` follows the plan from `index`."""
        length = min(count - index, len(values) - at)
        return int(np.argmax(np.append(np.abs(values[at : at + length] - plan[index : index + length]) > limit, True)))

    departs, should = (int(np.argmax(np.abs(signal) > limit)) for signal in (values[near:], plan))
    guesses = {near + shift + step for shift in (0, departs - should) for step in range(-_SEARCH, _SEARCH)}
    start = max((guess for guess in sorted(guesses) if 0 <= guess < len(values)), key=lambda guess: run(guess, 0))
    index = run(start, 0)
    at = start + index
    if end <= index < count:
        return (
            f"the reference moves again at sample {at - count}, {count - index} samples before the trial ends; "
            "hold still for the whole rest after the move."
        )
    first, lost = at - count, 0
    for _ in range(0 if timed or index == count else _MAX_SLIPS):
        options = np.flatnonzero(np.abs(plan - values[min(at, len(values) - 1)]) <= limit)
        options = options[np.argsort(np.abs(options - index), kind="stable")][:_SEARCH]
        if not len(options):
            break
        rejoin = int(options[np.argmax([run(at, int(option)) for option in options])])
        length = run(at, rejoin)
        lost, index, at = lost + rejoin - index, rejoin + length, at + length
        if index == count and lost:
            return (
                f"{samples(abs(lost))} {'lost' if lost > 0 else 'repeated'}, as the reference shows from sample "
                f"{first} on; record again, in step with the servo loop and with a larger buffer."
            )
    return None


def _other_size(window: Array, plan: Array, scale: float) -> str | None:
    """How one axis differs in direction or distance, as a template with the field `reference`."""
    planned, travel = float(np.ptp(plan)), float(np.ptp(window))
    if planned == 0:
        if travel <= 1e-3 * scale:
            return None
        return f"this is a log of another move: {{reference}} moves by {travel:.4g} but should rest; {_RERUN}"
    gain = float(np.polyfit(plan[:, 0] / planned, window[:, 0] - window[0, 0], 1)[0]) / planned
    if travel == 0 or gain == 0:
        return f"this is a log of another move: {{reference}} rests but should move by {planned:.4g}; {_RERUN}"
    alike = comparison.matches(window / gain, plan)
    if gain < 0:
        return (
            "this is a log of another move: {reference} runs in the opposite direction; "
            "check the sign of the axis, and that this is not the return move."
        )
    ratio = gain if alike else travel / planned
    for factor in (1e3, 1e6, 1e9, 1e2, 180 / math.pi, 25.4, 1 / 0.0254):
        if min(abs(ratio / factor - 1), abs(ratio * factor - 1)) < 0.01:
            return (
                f"{{reference}} moves {ratio:.4g} times as far as planned, which looks like a unit factor; "
                "set `unit` in [log] to the unit that the file really uses."
            )
    # A slower move also covers less within the window, so a shortfall counts only once the reference has stopped.
    steps = np.abs(np.diff(window[:, 0]))
    stopped = max(steps[0], steps[-1]) <= 0.02 * steps.max()
    if abs(ratio - 1) > (1e-5 if alike else 0.01) and (alike or stopped or ratio > 1):
        return (
            f"this is a log of another move, with another distance: {{reference}} moves by {ratio * planned:.6g} "
            f"instead of {planned:.6g} (SI); check `unit` and count_size, or " + _RERUN
        )
    return None


def _duration(trace: Array, plan: Array, start: int) -> float:
    """How many times as long as the plan the recorded move takes, going by its mean speed around half way."""

    def span(signal: Array, middle: int) -> float:
        offset = np.abs(signal - signal[middle]) > 0.3 * np.ptp(plan)
        sides = (offset[middle:], offset[middle::-1])
        return float(sum(int(np.argmax(side)) for side in sides)) if all(side.any() for side in sides) else math.nan

    half = np.abs(plan).max() / 2
    middle = int(np.argmax(np.abs(plan) >= half))
    crossings = np.flatnonzero(np.diff(np.abs(trace - trace[0]) >= half)) + 1
    if not len(crossings):
        return math.nan
    return span(trace, int(crossings[np.argmin(np.abs(crossings - start - middle))])) / span(plan, middle)
