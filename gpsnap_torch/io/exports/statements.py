"""The force as plain statements, written once for C and for Structured Text. It mirrors `Drive.along`.

The statements read `rho`, `rate`, `bend` (the variables and their two derivatives in time), `theta`, `slope`, `x`,
`moved` (each axis's travel since the last sample), `frequency` and the setpoint. They keep `slip`, and give `force`;
for code that adapts, also the friction within it, `rubbing`, and they read its factor, `friction`.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.io.exports.languages import Language, wrapped
from gpsnap_torch.io.exports.prediction import is_friction
from gpsnap_torch.io.exports.scale import Scale
from gpsnap_torch.motion.basis import Column
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.terms.forces import AxisForces

_IN_ONE_SUM = 16  # terms of a series; a PLC's compiler limits the depth of an expression


def slope_orders(varying: Iterable[int]) -> list[tuple[int, ...]]:
    """The derivatives of each snap parameter that `slope` holds: the first by each variable, then the second."""
    variables = list(varying)
    return [*((v,) for v in variables), *itertools.combinations_with_replacement(variables, 2)]


class Statements:
    """Lines of code in the drive's units. To the terms, which write their own signals in SI, it is a `Code`.

    Attributes:
        names: of the values that `forces` defines, for a language that must declare them.
        arrays: the same for arrays, with their lengths.
        memories: how many values the terms keep from sample to sample.
    """

    def __init__(self, drive: Drive, scale: Scale, language: Language, adapts: bool) -> None:
        self._drive, self._scale, self._say, self._adapts = drive, scale, language, adapts
        self._lines: list[tuple[str | None, str]] = []  # each with the name that it defines
        self.names: list[str] = []
        self.arrays: dict[str, int] = {}
        self.memories = 0

    def __call__(self, function: str, *arguments: str) -> str:
        return self._say(function, *(part if re.fullmatch(r"[\w.]+", part) else f"({part})" for part in arguments))

    def number(self, value: float) -> str:
        return self._say.number(value) if value >= 0 else f"({self._say.number(value)})"

    def setpoint(self, derivative: str, axis: int) -> str:
        say, size = self._say, self._scale.motion[axis].size
        given = say("narrow", f"x[{axis}]") if derivative == "position" else say(derivative, axis)
        return given if size == 1 else f"({given} * {say.number(size)})"

    def phase(self, axis: int, period: float) -> str:
        return self._say("phase", axis, self._say.number(self._scale.motion[axis].size / period, wide=True))

    def frequency(self) -> str:
        return self._say("member", "frequency")

    def warmth(self, axis: int) -> str:
        return self._say("narrow", self._say("member", f"friction[{axis}]")) if self._adapts else self.number(1)

    def let(self, name: str, value: str) -> str:
        unique = "_".join([*(re.findall("[A-Za-z]+", name) or ["value"]), str(len(self._lines))])
        self._lines.append((unique, wrapped(self._say("let", unique, value))))
        return unique

    def memory(self) -> str:
        self.memories += 1
        return self._say("member", f"slip[{self.memories - 1}]")

    def keep(self, memory: str, value: str) -> None:
        """A lag would decay into subnormal numbers at rest, which are slow. Adding and taking away a little ends it."""
        little = self._say.number(1e-20)
        self._lines.append((None, wrapped(self._say("set", memory, f"(({value}) + {little}) - {little}"))))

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

    def forces(self) -> list[str]:
        """Every term of every axis. A signal whose coefficient is 0 is left out, with the values that only it reads."""
        for forces in self._drive.forces:
            self._axis(forces)
        lines: list[str] = []
        read: set[str] = set()
        for name, line in reversed(self._lines):
            if name is None or name in read:
                read.update(re.findall(r"\w+", line))
                lines.insert(0, line)
        self.names = [name for name, _ in self._lines if name in read and name not in self.arrays]
        return lines

    def rubbing(self) -> Iterator[str]:
        """The friction within Ψθ, to which `forces` adds that of the terms. Nothing unless the code adapts."""
        for axis in range(len(self._drive.basis.axes) * self._adapts):
            columns = enumerate(self._drive.basis.columns)
            parts = [f"theta[{p}] * {self._signal(c)}" for p, c in columns if (c.term, c.input) == ("coulomb", axis)]
            yield wrapped(self._say("set", self._rubbing(axis), self._say("widen", " + ".join(parts) or "0.0")))

    def limit(self, most: Sequence[float] | None) -> Iterator[str]:
        for k, limit in enumerate(most or ()):
            yield self._say("set", f"force[{k}]", self._say("clip", f"force[{k}]", self._say.number(limit)))

    def derivatives(self) -> list[str]:
        """Every input that describes the setpoint, but for its position."""
        basis, say = self._drive.basis, self._say
        rows = {"preview": len(basis.preview) * ("preview" in basis.terms), "custom": len(basis.custom)}
        axes = range(len(basis.axes))
        tabled = [say(name, row, k) for name, count in rows.items() for row in range(count) for k in axes]
        return [say(name, k) for name in DERIVATIVES[1:] for k in axes] + tabled

    def places(self, others: Sequence[int]) -> list[str]:
        """The other inputs: each axis's position, and the variables that no axis travels along, with their rates."""
        path = [self._say(f"path {name}", v) for name in DERIVATIVES[:3] for v in others]
        return [f"x[{k}]" for k in range(len(self._drive.basis.axes))] + path

    def _axis(self, forces: AxisForces) -> None:
        k, degrees = forces.axis, np.array(forces.coefficients.features.degrees)
        weights = forces.coefficients.weights.detach().cpu().numpy() / self._scale.force[k].size
        for v, order in enumerate(degrees[weights.any(1)].max(0, initial=0)):
            if order:
                self._polynomials(forces, v, order)
        columns = iter(weights.T)
        for term in forces.terms:
            self._lines.append((None, self._say("remark", f"Axis {k}: {re.sub('[^a-z]', ' ', term.name)}")))
            signals, count = term.code(self, k), len(term.priors())
            if isinstance(signals, str) or len(signals) != count:
                raise InputError(f"a term's `code` must give a list of {count} expression(s), got {signals!r:.60}.")
            for signal, column in zip(signals, itertools.islice(columns, count), strict=True):
                if not column.any():
                    continue
                force = f"({signal}) * ({self._series(k, degrees, column)})"
                if self._adapts and is_friction(term):
                    force = self.let("friction", force)
                    self._lines.append((None, self._say("add", self._rubbing(k), self._say("widen", force))))
                self._lines.append((None, self._add(k, force)))

    def _rubbing(self, axis: int) -> str:
        return f"{self._say('member', 'rubbing')}[{axis}]"

    def _polynomials(self, forces: AxisForces, v: int, order: int) -> None:
        """Chebyshev's, by T(m + n) = 2 T(m) T(n) − T(m − n) with m − n at most 1, so that few wait for each other."""
        say, name = self._say, f"t{forces.axis}_{v}"
        low, high = (end / self._scale.variables[v].size for end in forces.coefficients.features.bounds[v].tolist())
        shifted = f"rho[{v}] {'-' if low + high >= 0 else '+'} {say.number(abs(low + high) / 2, wide=True)}"
        unit = f"{say('narrow', shifted)} * {say.number(2 / (high - low) if high > low else 0)}"
        self.arrays[name] = order + 1
        lines = [say("array", name, order + 1), say("set", f"{name}[0]", say.number(1))]
        lines.append(say("set", f"{name}[1]", say("clip", unit, say.number(1))))
        value = f"{say.number(2)} * {name}[i / 2] * {name}[i - i / 2] - {name}[i - i / 2 * 2]"
        lines += [say.loop("i", 2, order, say("set", f"{name}[i]", value))] * bool(order > 1)
        self._lines += [(None, line) for line in lines if line]

    def _series(self, k: int, degrees: np.ndarray, weights: np.ndarray) -> str:
        parts = [
            self.number(weight) + "".join(f"*t{k}_{v}[{n}]" for v, n in enumerate(powers) if n)
            for powers, weight in zip(degrees[weights != 0], weights[weights != 0], strict=True)
        ]
        while len(parts) > _IN_ONE_SUM:
            parts = [self.let("sum", " + ".join(parts[n : n + _IN_ONE_SUM])) for n in range(0, len(parts), _IN_ONE_SUM)]
        return " + ".join(parts)

    def _signal(self, column: Column) -> str:
        say, basis = self._say, self._drive.basis
        if column.term in basis.custom:
            return say("custom", list(basis.custom).index(column.term), column.axis)
        if column.term == "offset":
            return say.number(1)
        if column.term == "coulomb":
            return say("sign", say("velocity", column.axis))
        if column.term == "preview":
            return say("preview", basis.preview.index(column.shift), column.axis)
        return say(column.term, column.axis)

    def _add(self, axis: int, value: str) -> str:
        return wrapped(self._say("add", f"force[{axis}]", value))
