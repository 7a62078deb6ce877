"""Random axes with friction and cogging, drawn from the sizes that are usual for each kind of drive."""

import math
from dataclasses import dataclass

from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.study.draws import BASIS, Draws, Range, Tables, friction, is_robust, one_axis, periodic, pid


@dataclass(frozen=True)
class _Kind:
    """Ranges in SI units. Forces are per kilogram, and a rotary axis is given at the radius of its bearing."""

    mass: Range
    travel: Range
    velocity: Range
    acceleration: Range
    first_mode: Range
    damping: Range
    count: Range
    friction: Range
    presliding: Range
    cogging: Range
    period: Range
    cycles_of_second: Range  # in one of the first period: end effects, a motor's cogging, a belt's teeth


_KINDS = {
    "linear_motor": _Kind(
        (0.5, 60), (0.15, 1), (0.15, 1), (3, 20), (80, 400), (0.015, 0.06),
        (5e-9, 1e-6), (0.2, 1.5), (1e-6, 3e-5), (0.1, 0.8), (0.012, 0.048), (1.3, 3.7),
    ),
    "screw": _Kind(
        (15, 100), (0.2, 0.8), (0.08, 0.4), (1, 5), (45, 150), (0.02, 0.08),
        (5e-8, 1e-6), (0.5, 2.5), (3e-6, 6e-5), (0.05, 0.3), (0.005, 0.025), (2.5, 8),
    ),
    "belt": _Kind(
        (2, 25), (0.4, 1.5), (0.3, 1.5), (2, 10), (20, 60), (0.04, 0.12),
        (1e-6, 1e-5), (0.8, 3), (2e-5, 2e-4), (0.05, 0.4), (0.06, 0.2), (12, 32),
    ),
    "rotary": _Kind(
        (1, 40), (0.3, 0.9), (0.15, 0.8), (2, 15), (80, 350), (0.015, 0.06),
        (1e-8, 1e-6), (0.2, 1.5), (2e-6, 4e-5), (0.1, 0.6), (0.006, 0.025), (0.15, 0.45),
    ),
}  # fmt: skip
_MIX = ("linear_motor", "screw", "belt", "linear_motor", "rotary", "screw", "linear_motor", "belt", "screw")
_LAWS = ("lugre", "maxwell_slip")


def random_axis(seed: int, kind: str | None = None) -> Tables:
    """The tables of a campaign of six tours with a mass-only model that is 5% off, and the `[plant]` to run it on.

    The axis is named after its kind. Its PID keeps the peak of the sensitivity below 2 all along the travel.
    Friction is LuGre's for even seeds and Maxwell-slip for odd ones.

    Args:
        kind: "linear_motor", "screw", "belt" or "rotary". By default nine seeds in a row give 3, 3, 2 and 1 of them.
    """
    kind = kind or _MIX[seed % len(_MIX)]
    if kind not in _KINDS:
        raise InputError(f"unknown kind of axis {kind!r}; {suggest(kind, _KINDS)}")
    sizes, draw = _KINDS[kind], Draws(seed, list(_KINDS).index(kind))
    travel, period = draw.between(*sizes.travel), draw.between(*sizes.period)
    unit = 1.0  # of position, in metres
    if kind == "rotary":  # one turn, with a whole number of periods
        unit, travel, period = travel / math.tau, math.tau, math.tau / (6 * round(travel / period / 6))
    mass, hertz = draw.between(*sizes.mass) * unit**2, draw.between(*sizes.first_mode)
    rate = draw.one_of(*(rate for rate in (1000, 2000, 4000, 5000, 8000) if rate > 10 * hertz))
    velocity, acceleration = draw.between(*sizes.velocity) / unit, draw.between(*sizes.acceleration) / unit
    jerk = acceleration * hertz / draw.between(1.5, 4)
    move = {"distance": travel * draw.between(0.03, 0.1), "velocity": velocity}
    move |= {"acceleration": acceleration, "jerk": jerk, "snap": jerk * hertz / draw.between(0.7, 1.4)}

    sliding = mass * draw.between(*sizes.friction) / unit
    axis: Tables = {
        "amplifier_lag": draw.between(1e-4, 5e-4),
        "viscous": sliding / velocity * draw.between(0.2, 2),
        "cable_stiffness": sliding / travel * draw.between(0.1, 1) * draw.chance(0.7),
        "friction": friction(draw, _LAWS[seed % 2], sliding, draw.between(*sizes.presliding) / unit, travel, unit),
        "shaking": {"force": mass * draw.between(3e-4, 5e-3) / unit, "band": [draw.between(2, 8), 40.0]},
    }
    if draw.chance(0.75):
        cycles = draw.between(*sizes.cycles_of_second)
        second = math.tau / round(cycles * math.tau / period) if kind == "rotary" else period / cycles
        axis |= periodic(draw, mass * draw.between(*sizes.cogging) / unit, period, second, travel)
    axis["saturation"] = (mass * acceleration + 2 * sliding + axis["viscous"] * velocity) * draw.between(2, 5)
    modes = [
        {
            "frequency": frequency,
            "damping": draw.between(*sizes.damping),
            "residue": draw.one_of(-1, 1) * draw.between(0.2, 0.9) / mass,
            "variation": draw.slow(0.2, 0.7, travel) | {"mean": draw.one_of(0.0, 0.6)},
        }
        for frequency in (hertz, hertz * draw.between(2, 4))
    ]
    count = draw.between(*sizes.count) / unit
    plant = {"mass": mass, "modes": modes, "delay_samples": draw.one_of(1, 1, 2), "axis": axis, "resolution": count}
    plant |= {"noise": count * draw.between(0.05, 0.5), "offset": sliding * draw.between(0.05, 0.5)}
    tables = one_axis(kind, kind == "rotary", rate, (0.0, travel), move, draw.roughly(mass), plant)
    tables["learning"] = {"basis": list(BASIS), "max_trials": 6, "seed": seed}
    bandwidth = min(hertz / 4, rate / 40)
    for share in (1.0, draw.one_of(1.0, draw.between(0.35, 0.8))):  # half are left softer than they could be
        bandwidth *= share
        while not is_robust(tables | {"controller": pid(mass, bandwidth)}, [mode["frequency"] for mode in modes]):
            bandwidth *= 0.85
    return tables | {"controller": pid(mass, bandwidth)}
