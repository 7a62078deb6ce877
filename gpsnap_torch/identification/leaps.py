"""Steps of a logged position that are no motion: stale rows, glitches, wraps, and jumps of its origin."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, rank_filter

from gpsnap_torch.logs.channels.log import Array

_LEAP = 5  # times the top speed
_AROUND = 20  # rows on either side of a wrap


def without_glitches(time: Array, values: Array, motion: list[int], notes: list[str]) -> tuple[Array, Array]:
    """Without the single rows in which a column of `motion` leaps away and comes back, or begins or ends elsewhere."""
    steps = np.diff(values[:, motion], axis=0)
    leaps = np.column_stack([_leaps(values[:, column]) for column in motion])
    returns = leaps[1:] & leaps[:-1] & (np.abs(steps[1:] + steps[:-1]) < np.abs(steps[1:]) / 2)
    glitch = np.pad(returns.any(1), 1)
    if glitch.any():
        notes.append(f"{glitch.sum()} row(s) in which a position leaps away and back were left out.")
    for name, end, beside in (("first", 0, 1), ("last", -1, -2)):
        if leaps[end].any() and not glitch[beside]:
            glitch[end] = True
            notes.append(f"the {name} row is stale, as its position is far from that beside it, and was left out.")
    return time[~glitch], values[~glitch]


def jumps(time: Array, positions: Array) -> list[int]:
    """The rows at which one of `positions` `(rows, axes)` starts anew, as after homing. A pause explains a step."""
    pauses = maximum_filter1d(np.diff(time) / (np.median(np.diff(time)) or np.inf), 5).clip(1)
    return (np.flatnonzero(np.any([_leaps(position, pauses) for position in positions.T], axis=0)) + 1).tolist()


def unwrap(table: Array, columns: list[int], notes: list[str]) -> bool:
    """Undo, in place, the wraps of an axis's position and setpoint by a whole turn. True if that turn is 2π."""
    turn = 0.0
    for column in columns:
        own = _turn(table[:, column])
        if own and not turn:
            turn = own
            notes.append(f"the position wraps every {turn:.6g}, and was unwrapped.")
    if turn:
        table[:, columns] = np.unwrap(table[:, columns], period=turn, axis=0)
        for column in columns[1:]:
            table[:, column] -= turn * np.round(np.median(table[:, column] - table[:, columns[0]]) / turn)
    return turn == math.tau


def _leaps(position: Array, pauses: Array | float = 1.0) -> np.ndarray:
    """The steps far beyond both the usual top speed and the speed around them, `(rows − 1,)`."""
    speed = np.abs(np.diff(position)) / pauses
    if not speed.any():
        return speed > 0
    usual = np.quantile(speed[speed > 0], 0.99, method="lower")
    return speed > np.maximum(_LEAP * rank_filter(speed, -3, 11, mode="constant").clip(usual), 1e-3 * np.ptp(position))


def _turn(position: Array) -> float:
    """The period at which `position` wraps, or 0: its steps across the whole range are a usual turn, or it runs on."""
    steps = np.diff(position)
    across = np.flatnonzero(np.abs(steps) > 0.8 * np.ptp(position))
    others = np.delete(steps, across)
    if not 0 < len(across) <= len(steps) / 10 or np.count_nonzero(others) < 50:
        return 0.0
    places = across - np.arange(len(across))
    turn = float(np.median(np.abs(steps[across] - others[(places - 1).clip(0)])))
    if np.abs(others).sum() < 0.5 * turn:  # it never travelled that far
        return 0.0
    for usual in (math.tau, 360.0, 2.0 ** round(math.log2(turn))):
        if abs(turn / usual - 1) < 2e-3:
            return usual

    def runs_on(place: int, step: float) -> bool:
        sides = others[max(place - _AROUND, 0) : place], others[place : place + _AROUND]
        return all(-np.sign(step) * side.sum() > np.abs(side).sum() / 2 for side in sides)

    return turn * any(map(runs_on, places, steps[across]))
