"""Random screws, belts, dual loops, direct drives and gantries, whose friction does not creep."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.study.draws import BASIS, Draws, Range, Tables, friction, is_robust, one_axis, periodic, pid


@dataclass(frozen=True)
class _Sizes:
    """Ranges in SI units, or in rad and kg·m² for a rotary table."""

    mass: Range  # all that moves, with the motor's inertia as the load feels it
    travel: Range
    velocity: Range
    acceleration: Range
    hertz: Range  # of the first mode, or of the load on its spring with the motor held
    count: Range
    presliding: Range
    period: Range  # of the cogging: a screw's lead, a pulley's turn, a pair of magnets
    controller: Callable[[float, float], Tables] = pid


def _cascade(mass: float, bandwidth: float) -> Tables:
    """A velocity loop that crosses over at `bandwidth` Hz, with its integrator and the position loop at a fifth."""
    omega = math.tau * bandwidth
    table = {"position_gain": omega / 5, "velocity_gain": mass * omega, "integral_time": 5 / omega}
    return table | {"velocity_feedforward": 1.0, "velocity_filter": {"frequency": 20 * bandwidth}}


_LINEAR = _Sizes((3, 40), (0.25, 0.8), (0.3, 1.2), (5, 20), (100, 300), (5e-9, 1e-7), (2e-6, 2e-5), (0.016, 0.042))
_SCREW = _Sizes(
    (80, 500), (0.3, 0.8), (0.15, 0.5), (1.5, 5), (45, 110), (1e-8, 1e-7), (2e-6, 2e-5), (0.008, 0.025), _cascade
)
_KINDS = {
    "screw": _SCREW,
    "belt": _Sizes((4, 30), (0.6, 1.6), (0.6, 2), (3, 12), (22, 50), (1e-7, 1e-6), (1e-5, 8e-5), (0.08, 0.2)),
    "dual_loop": _SCREW,
    "linear_motor": _LINEAR,
    "vertical": _LINEAR,
    "joint": _LINEAR,
    "rotary_table": _Sizes(
        (0.03, 2), (6, 6), (3, 10), (20, 100), (120, 350), (5e-8, 1e-6), (2e-5, 2e-4), (0.07, 0.26), _cascade
    ),
    "voice_coil": _Sizes((0.05, 0.6), (2e-3, 0.01), (0.02, 0.1), (4, 20), (700, 1500), (5e-10, 5e-9), (1, 1), (1, 1)),
}
TRAINS = ("screw", "belt", "dual_loop")
KINDS = (*_KINDS, "gantry")
_LAWS = ("maxwell_slip", "stick_slip", "lugre")
_GRAVITY = 9.81


def random_drive(seed: int, kind: str | None = None, *, backlash: bool | None = None, law: str | None = None) -> Tables:
    """The tables of a campaign of six tours with a mass-only model that is 5% off, and the `[plant]` to run it on.

    By default, twelve seeds in a row give a screw, a belt and a dual loop, with and without backlash, under the two
    laws of friction that do not creep. Each loop keeps the peak of its sensitivity below 2 over the whole range.

    Args:
        kind: "screw", "belt" or "dual_loop"; or one without a drive train: "linear_motor", "vertical", "joint",
            "rotary_table", "voice_coil" or "gantry".
        backlash: whether a drive train has 5 to 20 µm of it. This changes nothing else.
        law: of the friction. This too changes nothing else.
    """
    kind = kind or TRAINS[seed % len(TRAINS)]
    law = law or _LAWS[(seed // 6 if kind in TRAINS else seed) % 2]
    for name, value, known in [("kind of drive", kind, KINDS), ("law of friction", law, _LAWS)]:
        if value not in known:
            raise InputError(f"unknown {name} {value!r}; {suggest(value, known)}")
    if backlash and kind not in TRAINS:
        raise InputError(f"backlash needs a drive train, one of {TRAINS}, got {kind!r}.")
    draw = Draws(seed, len(KINDS), KINDS.index(kind))
    if kind == "gantry":
        tables = _gantry(draw, law)
    else:
        tables = _one_axis(draw, kind, law, bool(seed // 3 % 2) if backlash is None else backlash)
    tables["learning"] |= {"max_trials": 6, "seed": seed}
    return tables


def _one_axis(draw: Draws, kind: str, law: str, backlash: bool) -> Tables:
    sizes, rotary = _KINDS[kind], kind == "rotary_table"
    mass, hertz, travel = draw.between(*sizes.mass), draw.between(*sizes.hertz), draw.between(*sizes.travel)
    period, count = draw.between(*sizes.period), draw.between(*sizes.count)
    if rotary:  # one turn, with a whole number of periods
        travel, period = math.tau, math.tau / (6 * round(math.tau / period / 6))
    rate = 10000 if kind == "voice_coil" else draw.one_of(*(r for r in (2000, 4000, 5000, 8000) if r > 20 * hertz))
    move = _move(draw, sizes, travel, hertz)
    peak = mass * move["acceleration"]
    axis: Tables = {"amplifier_lag": draw.between(0.4, 1.2) / rate}
    plant: Tables = {"mass": mass, "delay_samples": 1, "resolution": count, "noise": count * draw.between(0.05, 0.3)}
    axis["shaking"] = {"force": peak * draw.between(3e-5, 2e-4), "band": [draw.between(2, 8), 40.0]}
    bounds, basis, weight = (0.0, travel), list(BASIS), mass * _GRAVITY * (kind == "vertical")

    if kind == "voice_coil":  # its motor constant is largest in the middle
        bounds, basis = (-travel / 2, travel / 2), ["position", *BASIS[:4]]
        omega = math.tau * draw.between(6, 20)
        axis |= {"cable_stiffness": mass * omega**2, "viscous": 2 * draw.between(0.02, 0.2) * mass * omega}
        axis["ripple"] = [{"amplitude": draw.between(0.04, 0.15), "period": 2 * travel, "phase": math.pi / 2}]
        weight = axis["cable_stiffness"] * travel / 2
    else:
        cogging = peak * (draw.between(0.004, 0.02) if kind in TRAINS else draw.between(0.02, 0.06))
        axis |= _guides(draw, sizes, law, peak, move["velocity"], travel, 0.1 if rotary else 1.0)
        axis |= periodic(draw, cogging, period, period / draw.one_of(4, 5, 6), travel)
        plant["offset"] = weight
    if kind in TRAINS:
        load = _load(draw, kind, mass, hertz, travel, period, backlash)
        axis["load"] = load | _guides(draw, sizes, law, peak, move["velocity"], travel)
        plant["mass"], basis = mass - load["mass"], [*BASIS, "backlash"]
        modes = [hertz * math.sqrt(mass / plant["mass"]) * share for share in (0.55, 0.67, 0.82, 1)]
    else:
        modes = [hertz, hertz * draw.between(2, 3)]
        plant["modes"] = [_mode(draw, f, travel) | {"residue": draw.between(0.2, 0.7) / mass} for f in modes]
    if rotary:  # the unbalance; all comes round in a turn
        axis["cogging"].append(draw.wave(peak * draw.between(0.05, 0.3), math.tau))
        for part in [*axis["cogging"], *plant["modes"], axis["friction"]]:
            part.get("variation", {})["period"] = math.tau
    elif kind != "voice_coil":
        axis.get("load", axis)["cable_stiffness"] = peak / travel * draw.between(0.005, 0.03)
    if kind == "joint":
        joint = {"position": travel * draw.between(0.3, 0.7), "length": draw.between(0.02, 0.03)}
        axis["joints"] = [joint | {"amplitude": draw.one_of(-1, 1) * cogging * draw.between(0.4, 0.7)}]
    axis["saturation"] = (1.4 * peak + weight) * draw.between(2, 3)

    tables = one_axis(kind, rotary, rate, bounds, move, draw.roughly(mass), plant | {"axis": axis})
    tables["learning"] = {"basis": basis}
    bandwidth = min(hertz * (0.6 if kind in TRAINS else 0.25), rate / 40) * draw.between(0.7, 1)
    return _tuned(tables, lambda share: sizes.controller(mass, share * bandwidth), modes)


def _move(draw: Draws, sizes: _Sizes, travel: float, hertz: float) -> Tables:
    velocity, acceleration = draw.between(*sizes.velocity), draw.between(*sizes.acceleration)
    jerk = acceleration * hertz / draw.between(2, 4)
    move = {"distance": travel * draw.between(0.05, 0.12), "velocity": velocity, "acceleration": acceleration}
    return move | {"jerk": jerk, "snap": jerk * hertz / draw.between(0.8, 1.4)}


def _guides(draw: Draws, sizes: _Sizes, law: str, peak: float, speed: float, travel: float, unit: float = 1) -> Tables:
    """Friction of 3 to 8% of the `peak` force, and drag. `unit` is that of position, in metres."""
    sliding = peak * draw.between(0.03, 0.08)
    table = friction(draw, "maxwell_slip", sliding, draw.between(*sizes.presliding), travel, unit)
    table |= {"law": law, "static": sliding * draw.between(1.05, 1.4)}
    for key in {"lugre": ["memory"], "stick_slip": ["memory", "presliding", "damping"]}.get(law, []):
        del table[key]
    return {"friction": table, "viscous": sliding / speed * draw.between(0.3, 1.5)}


def _load(draw: Draws, kind: str, whole: float, hertz: float, travel: float, turn: float, backlash: bool) -> Tables:
    belt = kind == "belt"
    mass = whole * (draw.between(0.65, 0.9) if belt else draw.between(0.3, 0.65))
    table = {"mass": mass, "stiffness": mass * (math.tau * hertz) ** 2, "softening": draw.between(0.3, 1.2) / travel}
    table |= {"damping": draw.between(0.05, 0.12) if belt else draw.between(0.03, 0.08)}
    table |= {"backlash": draw.between(5e-6, 2e-5) * backlash}
    if kind == "screw":
        return table
    return table | {"sensor": "load" if belt else "dual", "encoder_resolution": turn / 2 ** draw.one_of(18, 20, 22)}


def _mode(draw: Draws, hertz: float, travel: float) -> Tables:
    variation = draw.slow(0.2, 0.6, travel) | {"mean": draw.one_of(-0.6, 0.0, 0.6)}
    return {"frequency": hertz, "damping": draw.between(0.02, 0.06), "variation": variation}


def _tuned(tables: Tables, controller: Callable[[float], Any], modes: list[float]) -> Tables:
    """With the stiffest robust `controller`, which takes a share of the bandwidth."""
    share = 1.0
    while not is_robust(tables | {"controller": controller(share)}, modes):
        share *= 0.9
    return tables | {"controller": controller(share)}


def _gantry(draw: Draws, law: str) -> Tables:
    """An H-gantry: a carriage travels along x on a beam, which travels along y and yaws. The tool is ahead of it."""
    width, length, hertz = draw.between(0.5, 1.2), draw.between(0.5, 1.2), draw.between(60, 120)
    carriage, ahead = draw.between(5, 15), draw.between(0.03, 0.1)
    beam, payload = carriage * draw.between(2, 4), carriage * draw.between(0.3, 0.8)
    bare = np.diag([0, beam, beam * width**2 / 4])
    per_kilogram = {
        (): [[1, 0, -ahead], [0, 1, 0], [-ahead, 0, ahead**2]],
        ("x",): [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        ("x", "x"): np.diag([0, 0, 1]),
        ("yaw",): [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
    }
    constant, *inertia = (
        {"mass": (kilograms * np.array(matrix)).tolist(), "times": [*factors, *times]}
        for kilograms, factors in [(carriage, []), (1.0, ["payload"])]
        for times, matrix in per_kilogram.items()
    )
    masses = (bare + (carriage + payload / 2) * np.array(per_kilogram[()])).diagonal().tolist()
    moves = [_move(draw, _LINEAR, travel, hertz) for travel in (width, length)]
    moves.append({key: value / 50 for key, value in moves[1].items()} | {"distance": 2e-3})
    axes: list[Tables] = [{"amplifier_lag": 2e-4} for _ in moves]
    for axis, move, mass, travel in zip(axes, moves, masses, (width, length), strict=False):
        peak, period = mass * move["acceleration"], draw.between(*_LINEAR.period)
        axis |= _guides(draw, _LINEAR, law, peak / 2, move["velocity"], travel)
        axis |= periodic(draw, peak * draw.between(0.01, 0.03), period, period / 4, travel) | {"ripple": []}
    axes[2]["viscous"] = axes[1]["viscous"] * width**2 / 4
    modes = [  # the beam bends, and the tool nods on the carriage
        _mode(draw, hertz, width) | {"variable": "x", "output": [0, 0.5 / masses[1], 0], "input": [0, 1, 0]},
        _mode(draw, 1.6 * hertz, length) | {"variable": "y", "output": [0.5 / masses[0], 0, 0], "input": [1, 0, 0]},
    ]
    plant = {"mass": (bare + constant["mass"]).tolist(), "inertia": inertia, "modes": modes, "axis": axes}
    tables = {
        "sample_time": 5e-4,
        "axes": ["x", "y", "yaw"],
        "positions": {"x": [-width / 2, width / 2], "y": [0.0, length], "payload": [0.0, payload]},
        "units": {"yaw": "rad", "payload": "kg"},
        "reference": {"along": ["x", "y", ""]} | {key: [move[key] for move in moves] for key in moves[0]},
        "model": {"mass": list(map(draw.roughly, masses))},
        "learning": {"basis": [*BASIS, "coriolis"]},
        "plant": plant | {"delay_samples": 1, "resolution": 2e-8, "noise": 4e-9},
    }
    return _tuned(tables, lambda share: [pid(mass, share * hertz / 5) for mass in masses], [hertz, 1.6 * hertz])
