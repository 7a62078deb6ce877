"""The SI unit of each axis, scheduling variable and parameter. Units only label; nothing is converted by them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import TYPE_CHECKING

from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.logs.channels.units import MOTION, ORDERS, parse_unit
from gpsnap_torch.merit.wording import quantity

if TYPE_CHECKING:
    from gpsnap_torch.motion import Basis

_WORDS = {
    "rad": "yaw pitch roll tip tilt theta phi psi θ φ ψ rx ry rz angle azimuth elevation rotary rotation spindle",
    "kg": "payload load mass",
    "m": "x y z rho ρ position carriage height stroke travel",
}
_FORCES = ("coulomb", "offset", "cogging", "friction")


@dataclass(frozen=True)
class Units:
    """By name: "m" or "rad" for each of the `axes`, and any unit for the `variables`, with "" where it is unknown.

    `forces` has the axes whose force is not in N or N·m but as it was logged, such as in A.
    """

    axes: Mapping[str, str]
    variables: Mapping[str, str]
    forces: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def guess(
        cls,
        axes: Sequence[str],
        variables: Sequence[str] = (),
        known: Mapping[str, str] = {},
        along: Sequence[str | None] = (),
    ) -> "Units":
        """What is not `known` follows from the name: "yaw" turns, a "payload" is a mass, and other axes are linear.

        An axis shares its unit with the variable that it travels `along`.
        """
        of_axes, of_variables = {}, {name: known.get(name, _by_name(name)) for name in variables}
        for axis, variable in zip_longest(axes, along[: len(axes)], fillvalue=None):
            names = [name for name in (axis, variable) if name]
            hints = [known[name] for name in names if name in known][:1] or map(_by_name, names)
            of_axes[names[0]] = "rad" if "rad" in hints else "m"
            of_variables |= {variable: of_axes[names[0]]} if variable else {}
        return cls(of_axes, of_variables)

    @classmethod
    def from_config(cls, config: Config, axes: Sequence[str]) -> "Units":
        """`[units]` comes first, then the kind of `[log] unit`, then the names."""
        along = (config.reference and config.reference.along) or []
        names, of_force = [*axes, *config.positions], {axis: f"force_{axis}" if axes[1:] else "force" for axis in axes}
        for name, unit in config.units.items():
            if name not in (choices := [*names, *of_force.values()]):
                raise InputError(f"units: {name!r} is no axis, variable or force; {suggest(name, choices)}")
            if name in (*axes, *along) and unit not in ("m", "rad"):
                raise InputError(f"units.{name}: an axis is in 'm' or 'rad', got {unit!r}; prefixes are chosen to fit.")
        logged = [config.log.unit] * len(axes) if isinstance(config.log.unit, str) else config.log.unit or []
        kinds = {axis: parse_unit(unit, MOTION) for axis, unit in zip(axes, logged, strict=False)}
        known = {axis: "rad" if u.kind == "angle" else "m" for axis, u in kinds.items() if u and u.kind != "count"}
        known |= {axis: config.units[name] for axis, name in zip(axes, along, strict=False) if name in config.units}
        forces = {axis: config.units[key] for axis, key in of_force.items() if key in config.units.keys() - names}
        return replace(cls.guess(axes, list(config.positions), known | config.units, along), forces=forces)

    def force(self, axis: str) -> str:
        return self.forces.get(axis, "N·m" if self.axes[axis] == "rad" else "N")

    def parameter(self, term: str, drives: int = 0, follows: int = 0) -> str:
        """Of the gain by which `term` of one axis's reference drives another's input; "" for a user's own term."""
        names = list(self.axes)
        force, motion = self.force(names[drives]), self.axes[names[follows]]
        if term == "position":
            return f"{force}/{motion}"
        if term not in ORDERS:
            return force if term in _FORCES else ""
        if term == "velocity" or names[drives] in self.forces:
            return f"{force}·s{['', '²', '³', '⁴'][ORDERS[term] - 1]}/{motion}"
        inertia = ["kg", "kg·m", "kg·m²"][(force != "N") + (motion != "m")]
        return inertia + ["", "·s", "·s²"][ORDERS[term] - 2]

    def parameters(self, basis: "Basis") -> dict[str, str]:
        """The same for each parameter of a `basis`, by name."""
        return {column.name: self.parameter(column.term, column.input, column.axis) for column in basis.columns}

    def place(self, position: Sequence[float]) -> str:
        """As in "carriage = 650 mm, payload = 5.00 kg"."""
        pairs = zip(self.variables.items(), position, strict=True)
        return ", ".join(f"{name} = {quantity(value, unit)}" for (name, unit), value in pairs)


def _by_name(name: str) -> str:
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    found = [unit for unit, known in _WORDS.items() if words & set(known.split())]
    return "m" if found == ["kg", "m"] else found[0] if found else ""  # a "load position" is no mass
