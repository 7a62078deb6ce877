"""Which terms the logged moves can tell apart, and the moves that would show the others."""

import numpy as np
from scipy.signal import find_peaks

from gpsnap_torch.identification.runs import Run
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.rigid.fit import quiet_reach
from gpsnap_torch.logs.signals import derivatives, noise_gain, noise_of, smooth, solve, trusted

MOVES = {
    "friction": "moves in both directions",
    "velocity": "moves at several speeds",
    "acceleration": "moves that speed up and slow down",
    "jerk": "short, sharp moves of several lengths",
    "snap": "short, sharp moves of several lengths",
}
_OWN_SHARE = 2e-3  # of a term's power, that the terms before it do not have
_ONE_WAY = 0.02  # of the travel


def unseen_kinds(setpoints: list[Array]) -> list[str]:
    """The ways in which friction and cogging may vary that these moves cannot tell from other forces."""
    axes = range(setpoints[0].shape[1])
    seen = {"timing": turns_throughout, "size": goes_both_ways, "delay": changes_speed}
    return [kind for kind, shown in seen.items() if not all(shown(setpoints, axis) for axis in axes)]


def changes_speed(setpoints: list[Array], axis: int) -> bool:
    """Whether an axis does more than run at one speed, over stretches long enough to average out its cogging."""
    speeds = np.concatenate([np.diff(x[:: max(len(x) // 100, 1), axis]) / max(len(x) // 100, 1) for x in setpoints])
    return bool(speeds.std() >= 0.2 * abs(speeds.mean()))


def goes_both_ways(setpoints: list[Array], axis: int) -> bool:
    """Whether an axis passes every part of its travel in both directions."""
    x = np.concatenate([setpoint[1:, axis] for setpoint in setpoints])
    steps = np.concatenate([np.diff(setpoint[:, axis]) for setpoint in setpoints])
    passed = (np.histogram(x, 16, weights=(sign * steps).clip(0))[0] for sign in (1, -1))
    return bool(min(way.min() for way in passed) >= 0.3 * np.ptp(x) / 16)


def turns_throughout(setpoints: list[Array], axis: int) -> bool:
    """Whether an axis reverses in most parts of its travel, and not just at its ends."""
    paths = [setpoint[:, axis] for setpoint in setpoints]
    low, high = min(x.min() for x in paths), max(x.max() for x in paths)
    turns = np.concatenate([_turns(x, 1e-3 * (high - low)) for x in paths])
    return bool(low == high or np.count_nonzero(np.histogram(turns, 6, (low, high))[0]) >= 5)


def _turns(path: Array, least: float) -> Array:
    """The places at which `path` `(samples,)` goes back by `least` or more."""
    return np.concatenate([path[find_peaks(sign * path, prominence=least)[0]] for sign in (1, -1)])


def count_moves(setpoint: Array) -> int:
    """The peaks of speed in `setpoint` `(samples,)`."""
    speed = np.abs(smooth(np.diff(setpoint), 10))
    return len(find_peaks(speed, prominence=0.1 * speed.max())[0])


def unexcited(runs: list[Run], axis: int) -> list[str]:
    """The keys of `MOVES` whose signals, on this axis, are absent, lost in noise, or like those before them."""
    signals, noise, forward, back = [], [], 0.0, 0.0
    for run in runs:
        reach = min(max(4, round(0.01 / run.step)), len(run.known) // 10)
        # A measured position shows its acceleration only below its noise. Going one way, that may be cogging's ripple.
        if run.reference is None and len(_turns(run.position[:, axis], 0.1 * np.ptp(run.position[:, axis]))) > 1:
            reach = quiet_reach(run.position[:, axis], reach) or reach
        orders = smooth(np.column_stack(derivatives(run.setpoint[:, axis], run.step)[1:]), reach)
        clear = trusted(run.known, reach, 3)
        speed = orders[clear, 0]
        moving = np.abs(speed) > 0.02 * np.abs(speed).max(initial=0)
        forward, back = forward + speed[moving].clip(0).sum(), back - speed[moving].clip(None, 0).sum()
        signals.append(orders[clear][moving])
        noise.append([noise_of(run.setpoint[:, axis]) * noise_gain(reach, k) / run.step**k for k in range(1, 5)])
    table = np.concatenate(signals)
    if len(table) < 20:
        return list(MOVES)
    missing = ["friction"] * bool(min(forward, back) < _ONE_WAY * max(forward, back))
    earlier = [np.ones(len(table)), np.sign(table[:, 0])]
    for term, signal, floor in zip(list(MOVES)[1:], table.T, np.max(noise, axis=0), strict=True):
        columns = np.column_stack(earlier)
        own = np.mean((signal - columns @ solve(columns, signal)) ** 2)
        if own > _OWN_SHARE * np.mean(signal**2) and own > 4 * floor**2:
            earlier.append(signal)
        else:
            missing.append(term)
    return missing
