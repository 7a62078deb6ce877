"""The force as plain statements, written once for C and for Structured Text. It mirrors `Drive.along`.

The statements read `rho`, `rate`, `bend` (the variables and their two derivatives in time), `theta`, `slope`, `moved`
(each axis's travel since the last sample), `frequency` and the setpoint. They keep `slip`, and give `force`.
"""

import itertools
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from gpsnap_torch.io.exports.languages import Language
from gpsnap_torch.io.exports.scale import Scale
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.terms.forces import AxisForces


def slope_orders(varying: Iterable[int]) -> list[tuple[int, ...]]:
    """The derivatives of each snap parameter that `slope` holds: the first by each variable, then the second."""
    variables = list(varying)
    return [*((v,) for v in variables), *itertools.combinations_with_replacement(variables, 2)]


class Statements:
    """Each method gives lines of code in the drive's units.

    Attributes:
        names: of the values that the lines so far define, for a language that must declare them.
        slips: the states of friction that they use.
    """

    def __init__(self, drive: Drive, scale: Scale, language: Language) -> None:
        self._drive, self._scale, self._say = drive, scale, language
        self.names: list[str] = []
        self.slips = 0

    def frozen(self) -> Iterator[str]:
        """force = Ψθ."""
        for axis in range(len(self._drive.basis.axes)):
            yield self._say("set", f"force[{axis}]", self._say.number(0))
        for p, column in enumerate(self._drive.basis.columns):
            yield self._add(column.input, f"theta[{p}] * {self._signal(column)}")

    def dynamic(self, orders: list[tuple[int, ...]]) -> Iterator[str]:
        """What d²/dt² (δ r″) has beyond δ r⁗: 2 δ̇ r‴ + δ̈ r″."""
        say, two = self._say, self._say.number(2)
        snaps = [column for column in self._drive.basis.columns if column.term == "snap"]
        for q, (column, order) in enumerate(itertools.product(snaps, orders)):
            a, j, (u, *second) = say("acceleration", column.axis), say("jerk", column.axis), order
            if second:
                factor = f"{f'{two} * ' * (u != second[0])}rate[{u}] * rate[{second[0]}] * {a}"
            else:
                factor = f"({two} * rate[{u}] * {j} + bend[{u}] * {a})"
            yield self._add(column.input, f"{say('slope', q, len(self._drive.basis.columns) + q)} * {factor}")

    def forces(self) -> Iterator[str]:
        """Friction and cogging. Each coefficient is a Chebyshev series in the variables, written out."""
        for k, forces in enumerate(self._drive.forces):
            weights = forces.coefficients.weights / self._scale.force[k].size
            yield from self._polynomials(k, forces)
            series = (self._series(k, forces.coefficients.features.degrees, column) for column in weights.T)
            if forces.friction:
                yield self._say("remark", f"Axis {k}: friction")
                yield from self._friction(k, forces, series)
            if forces.cogging:
                yield self._say("remark", f"Axis {k}: cogging")
                yield from self._cogging(k, forces, series)

    def limit(self) -> Iterator[str]:
        limits = self._drive.force_limit
        for k, limit in enumerate([] if limits is None else limits.tolist()):
            most = self._say.number(limit / abs(self._scale.force[k].size))
            yield self._say("set", f"force[{k}]", self._say("clip", f"force[{k}]", most))

    def _polynomials(self, k: int, forces: AxisForces) -> Iterator[str]:
        say, features = self._say, forces.coefficients.features
        used = features.degrees[forces.coefficients.weights.any(1)].max(0, initial=0)
        for v in np.flatnonzero(used):
            low, high = features.bounds[v] / self._scale.variables[v].size
            shifted = f"rho[{v}] {'-' if low + high >= 0 else '+'} {say.number(abs(low + high) / 2, wide=True)}"
            unit = f"{say('narrow', shifted)} * {say.number(2 / (high - low) if high > low else 0)}"
            names = [say.number(1), *(f"t{k}_{v}_{n}" for n in range(1, used[v] + 1))]
            yield self._let(names[1], say("clip", unit, names[0]))
            for older, old, new in zip(names, names[1:], names[2:], strict=False):
                yield self._let(new, f"{say.number(2)} * {names[1]} * {old} - {older}")

    def _series(self, k: int, degrees: np.ndarray, weights: np.ndarray) -> str:
        text = self._say.number(weights[0])
        for powers, weight in zip(degrees[1:], weights[1:], strict=True):
            factors = "".join(f"*t{k}_{v}_{n}" for v, n in enumerate(powers) if n)
            text += f" {'-' if weight < 0 else '+'} {self._say.number(abs(weight))}{factors}" * bool(weight)
        return f"({text})"

    def _friction(self, k: int, forces: AxisForces, series: Iterator[str]) -> Iterator[str]:
        say, friction, size = self._say, forces.friction, self._scale.motion[k].size
        assert friction is not None
        number, one = say.number, say.number(1)
        slips = [say("slip", self.slips + j) for j in range(len(friction.lengths))]
        z, rates = ([f"{name}{k}_{j}" for j in range(len(slips))] for name in ("z", "dz"))
        u, q = [f"u{k}_{i}" for i in range(len(friction.speeds))], [f"q{k}_{i}" for i in range(len(friction.braking))]
        mean, way, speed, braking = (f"{name}{k}" for name in ("mean", "way", "speed", "braking"))
        self.slips += len(slips)
        for slip, state, rate, length in zip(slips, z, rates, friction.lengths, strict=True):
            yield self._let(state, say("clip", f"{slip} + moved[{k}] * {number(size / length)}", one))
            yield self._let(rate, f"({state} - {slip}) * {say('frequency')}")
            yield say("set", slip, state)
        yield self._let(mean, self._weighted(friction.shares, z))
        yield self._let(way, say("sign", say("velocity", k)))
        yield self._let(speed, f"{way} * {say('velocity', k)} * {number(size)}")
        for name, scale in zip(u, friction.speeds, strict=True):
            yield self._let(name, f"{speed} * {number(1 / scale)}")
            yield self._let(f"e{name}", say("decay", f"{number(8)} * {name}"))  # tanh(4u) = (1 − e)/(1 + e)
        if q:
            yield self._let(braking, say("max", f"-{way} * {say('acceleration', k)} * {number(size)}", number(1e-20)))
        for name, time in zip(q, friction.braking, strict=True):
            yield self._let(name, say("clip", f"{speed} / {braking} * {number(1 / time)}", number(1e6)))
        signals = {
            "state": z,
            "rate": rates,
            "size": [mean],
            "timing": [f"({self._weighted(friction.shares, rates)})"],
            "creep": [f"{way} * ({one} - e{name}) / ({one} + e{name})" for name in u],
            "speed": [f"{mean} * {name} * {say('decay', name)}" for name in u],
            "hold": [f"{mean} * {say('decay', u[0])}"],
            "brake": [f"{way} / ({one} + {' * '.join([name] * 4)})" for name in q],
            "drag": [speed],
        }
        for kind in friction.kinds:
            yield self._add(k, f"{signals[kind].pop(0)} * {next(series)}")

    def _weighted(self, weights: Iterable[float], names: Iterable[str]) -> str:
        return " + ".join(f"{self._say.number(weight)}*{name}" for weight, name in zip(weights, names, strict=True))

    def _cogging(self, k: int, forces: AxisForces, series: Iterator[str]) -> Iterator[str]:
        say, size = self._say, self._scale.motion[k].size
        assert forces.cogging is not None
        yield self._add(k, next(series))
        if forces.cogging.periods:
            yield self._let(f"v{k}", f"{say('velocity', k)} * {say.number(size)}")
            yield self._let(f"a{k}", f"{say('acceleration', k)} * {say.number(size)}")
        for i, period in enumerate(forces.cogging.periods):
            yield self._let(f"phase{k}_{i}", say("phase", k, say.number(size / period, wide=True)))
            coefficients = list(itertools.islice(series, 6))
            for wave, (still, delay, ripple) in [("cos", coefficients[0::2]), ("sin", coefficients[1::2])]:
                yield self._add(k, f"{say(wave, f'phase{k}_{i}')} * ({still} + v{k} * {delay} + a{k} * {ripple})")

    def _signal(self, column: Column) -> str:
        say, basis = self._say, self._drive.basis
        if column.term == "offset":
            return say.number(1)
        if column.term == "coulomb":
            return say("sign", say("velocity", column.axis))
        if column.term == "preview":
            return say("preview", basis.preview.index(column.shift), column.axis)
        if column.term in basis.custom:
            return say("custom", list(basis.custom).index(column.term), column.axis)
        return say(column.term, column.axis)

    def _let(self, name: str, value: str) -> str:
        self.names.append(name)
        return _wrapped(self._say("let", name, value))

    def _add(self, axis: int, value: str) -> str:
        return _wrapped(self._say("add", f"force[{axis}]", value))


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 116, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
