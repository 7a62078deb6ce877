"""A fitted feedback law in the keys of `[controller]`: as a PID, as a cascade, or else by its roots."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations, product
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import tf2ss

from gpsnap_torch.identification.feedback import Feedback
from gpsnap_torch.logs.channels.log import Array
from gpsnap_torch.logs.signals import solve
from gpsnap_torch.plants.controllers import corner

Keys: TypeAlias = dict[str, Any]
_MISFIT = 0.015  # RMS, relative, over the band of the fit


def named_forms(feedback: Feedback, axis: int, step: float) -> list[Keys]:
    """The tables whose C is that of `feedback` for the error of `axis`: PIDs, cascades, and last its roots.

    Each pole must be a derivative filter, a low-pass filter or a notch. Every such reading is tried; its gains are
    linear, and it counts if it reproduces the frequency response.
    """
    return [keys for keys, _ in _matches(feedback, axis, step)] + [root_form(feedback, axis)]


def is_dual(feedback: Feedback, axis: int, step: float) -> bool:
    """Whether C is a cascade only if its speed is that of a motor which drives the load through a spring."""
    return next((dual for keys, dual in _matches(feedback, axis, step) if "position_gain" in keys), False)


@lru_cache(4)
def _matches(feedback: Feedback, axis: int, step: float) -> list[tuple[Keys, bool]]:
    """Each table, and whether it is a dual loop. Its motor is at (1 + a s²) times the position of the load."""
    top = feedback.numerators[axis]
    cycles = np.geomspace(1e-4 * feedback.band, feedback.band, 120)
    wanted, q = feedback.response(cycles)[axis], np.exp(-2j * np.pi * cycles)
    poles = [pole for pole in np.roots(feedback.denominator) if pole.imag >= 0]
    zeros = np.roots(top)
    found = []

    def match(columns: list[Any]) -> tuple[float, Array]:
        table = np.column_stack(np.broadcast_arrays(*columns)) / wanted[:, None]
        gains = solve(np.vstack([table.real, table.imag]), np.repeat([1.0, 0.0], len(q)))
        return float(np.sqrt(np.mean(np.abs(table @ gains - 1) ** 2))), gains

    for method in ("tustin", "backward"):
        s = _continuous(1 / q, step, method)
        for first, keys, passed in _readings(poles, zeros, step, method, s):
            keys = keys | ({} if method == "tustin" else {"discretization": method})
            if "damping" not in (first or {}):
                derivative = [passed * s * _low_pass(first, s)] if first or method == "backward" else []
                for extra in ([], derivative)[bool(first) :]:
                    misfit, gains = match([passed, *[passed / s] * feedback.integrates, *extra])
                    names = ["kp", *["ki"] * feedback.integrates, *["kd"] * len(extra)]
                    cutoff = {"derivative_cutoff": first["frequency"]} if first else {}
                    found.append((misfit, dict(zip(names, gains.tolist(), strict=True)) | cutoff | keys, False))
            # An integrator's zero that lies near the position loop's may be fitted as a complex pair with it.
            real = {z.real for z in zeros if 0 < z.real < 1 and abs(z.imag) <= bool(feedback.reach) * (1 - z.real) / 2}
            zero_rates = [-_continuous(zero, step, method) for zero in sorted(real)]
            for rate in zero_rates if feedback.integrates else [0.0]:
                for samples, dual in product(range(1, 5), (False, True)[: 1 + bool(feedback.reach)]):
                    speed, loop = (1 - q**samples) / (samples * step) * _low_pass(first, s), passed * (1 + rate / s)
                    spring = [loop * speed * (q - 2 + 1 / q) * (1 - q) ** k for k in range(2 * dual)]
                    misfit, gains = match([loop, loop * speed, *spring])
                    stiffness, damping = gains.tolist()[:2]
                    cascade = {"position_gain": stiffness / damping, "velocity_gain": damping}
                    cascade |= {"integral_time": float(1 / rate)} if rate else {}
                    cascade |= {"velocity_samples": samples} if samples > 1 else {}
                    cascade |= {"velocity_filter": first} if first else {}
                    if 0 < stiffness * step < damping:
                        found.append((misfit, cascade | keys, dual))

    good = [entry for entry in found if entry[0] < _MISFIT * (1 + 3 * entry[2])]
    if feedback.reach and not good:  # the fit may have imitated a derivative filter beyond its band by other means
        s, names = _continuous(1 / q, step, "tustin"), ["kp", "kd", "ki"][: 2 + feedback.integrates]
        for cutoff in np.geomspace(feedback.band / step, 2 / step, 40).tolist():
            misfit, gains = match([1.0, s * _low_pass({"frequency": cutoff}, s), 1 / s][: len(names)])
            keys = dict(zip(names, gains.tolist(), strict=True)) | {"derivative_cutoff": cutoff}
            good += [(misfit, keys, False)] * (misfit < _MISFIT)
    good.sort(key=lambda entry: ("kp" not in entry[1], _length(entry[1]) + entry[2] + np.log10(max(entry[0], 1e-4))))
    return [(keys, dual) for _, keys, dual in good]


def root_form(feedback: Feedback, axis: int) -> Keys:
    """C for the error of `axis` by its zeros and poles in z."""
    top = np.trim_zeros(feedback.numerators[axis], "b")
    poles = np.append(np.roots(feedback.denominator), [1.0] * feedback.integrates)
    count = max(len(poles), len(top) - 1)
    zeros, poles = (np.pad(roots, (0, count - len(roots))) for roots in (np.roots(top), poles))
    return {"zeros": _pairs(zeros), "poles": _pairs(poles), "gain": float(top[0]), "discrete": True}


def coupled_form(feedbacks: list[Feedback]) -> Keys:
    """One state-space table for axes whose forces depend on each other's errors."""
    rows = []
    for feedback in feedbacks:
        bottom = np.convolve(feedback.denominator, [1, -1]) if feedback.integrates else feedback.denominator
        length = max(len(bottom), feedback.numerators.shape[1], 2)
        tops = np.pad(feedback.numerators[: len(feedbacks)], ((0, 0), (0, length - feedback.numerators.shape[1])))
        A, B, C, D = tf2ss(tops, np.pad(bottom, (0, length - len(bottom))))
        rows.append((A.T, C.T, B.T, D.T))  # the dual of one input with several outputs
    states, inputs, outputs, direct = zip(*rows, strict=True)
    matrices = block_diag(*states), np.vstack(inputs), block_diag(*outputs), np.vstack(direct)
    return {name: matrix.tolist() for name, matrix in zip("ABCD", matrices, strict=True)} | {"discrete": True}


def _readings(
    poles: list[complex], zeros: np.ndarray, step: float, method: str, s: np.ndarray
) -> Iterator[tuple[Keys | None, Keys, np.ndarray]]:
    """Ways to read the poles: a filter on the derivative, the keys of the output's filters, and their response."""
    roots = [_continuous(pole, step, method) for pole in poles if abs(pole) > 0.02 or method == "tustin"]
    roots += [-2 / step] if method == "tustin" and not poles else []  # a plain difference
    roots = [root for root in roots if root.real < 0]
    pairs = [_continuous(zero, step, method) for zero in zeros if zero.imag > 0]
    seen = set()
    for order in permutations([*range(len(roots)), None, None], 2):
        notched = [root for k, root in enumerate(roots) if k not in order and root.imag]
        if order in seen or (notched and not pairs):
            continue
        seen.add(order)
        first, second = (None if k is None else _filter(roots[k]) for k in order)
        keys: Keys = {"low_pass": second} if second else {}
        passed = _low_pass(second, s) + 0 * s
        for root in notched:
            top, bottom = _filter(min(pairs, key=lambda zero: abs(zero - root))), _filter(root)
            notch = {"frequency": top["frequency"], "zero_damping": max(top["damping"], 0.0)}
            notch |= {"pole_damping": bottom["damping"]}
            if abs(bottom["frequency"] / top["frequency"] - 1) > 2e-3:
                notch["pole_frequency"] = bottom["frequency"]
            keys["notches"] = [*keys.get("notches", []), notch]
            passed = passed * _low_pass(bottom, s) / _low_pass(top, s)
        yield first, keys, passed


def _continuous(z: Any, step: float, method: str) -> Any:
    return 2 / step * (z - 1) / (z + 1) if method == "tustin" else (1 - 1 / z) / step


def _filter(root: complex) -> Keys:
    root = complex(root)
    return {"frequency": abs(root) / (2 * np.pi)} | ({"damping": -root.real / abs(root)} if root.imag else {})


def _low_pass(keys: Keys | None, s: np.ndarray) -> Any:
    return 1 / np.polyval(corner(**keys), s) if keys else 1.0


def _length(keys: Keys) -> int:
    """How many numbers a table holds."""
    parts = [part for value in keys.values() for part in (value if isinstance(value, list) else [value])]
    return sum(_length(part) if isinstance(part, dict) else not isinstance(part, str) for part in parts)


def _pairs(roots: np.ndarray) -> list[list[float]]:
    return [[float(root.real), float(root.imag)] for root in roots]
