"""The `[plant]` table: the true machine of a simulation. docs/simulation.md says what each key means."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gpsnap_torch.config.fields import Count, Name, NotNegative, OneOrMore, Pair, Positive, Table
from gpsnap_torch.config.systems import Mode, Structure


class Wave(Table):
    """amplitude · sin(2π x / period + phase)."""

    amplitude: float
    period: Positive
    phase: float = 0.0


class Variation(Wave):
    """A factor that changes with position: mean + the wave."""

    mean: float = 1.0


class Harmonic(Wave):
    harmonic: Count = 1
    variation: Variation | None = None


class Friction(Table):
    law: Literal["lugre", "maxwell_slip", "stick_slip"] = "lugre"
    sliding: Positive
    static: Positive | None = None
    stribeck_speed: Positive | None = None
    presliding: Positive | None = None
    damping: NotNegative = 0.2
    memory: NotNegative = 0.0
    asymmetry: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    variation: Variation | None = None

    @model_validator(mode="after")
    def _suits_the_law(self) -> Self:
        if (self.static is None) != (self.stribeck_speed is None):
            raise ValueError("static and stribeck_speed go together; give both or neither")
        if self.law != "stick_slip" and self.presliding is None:
            raise ValueError(f"law {self.law!r} needs presliding, the distance over which friction builds up")
        for key in {"lugre": ["memory"], "stick_slip": ["presliding", "damping", "memory"]}.get(self.law, []):
            if getattr(self, key) != Friction.model_fields[key].default:
                raise ValueError(f"{key} has no effect with law = {self.law!r}")
        if self.variation and abs(self.variation.amplitude) >= self.variation.mean:
            raise ValueError("variation: friction must stay positive, so the amplitude must be below the mean")
        return self


class Shaking(Table):
    force: NotNegative
    band: Pair

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 0 < self.band[0] < self.band[1]:
            raise ValueError(f"band: expected [low, high] in Hz with 0 < low < high, got {self.band}")
        return self


class Hum(Table):
    amplitude: NotNegative
    frequency: Positive


class Axis(Table):
    """What one axis has besides its linear dynamics."""

    amplifier_lag: NotNegative = 0.0
    saturation: Positive | None = None
    viscous: NotNegative = 0.0
    cable_stiffness: float = 0.0
    friction: Friction | None = None
    cogging: list[Harmonic] = []
    ripple: list[Harmonic] = []
    shaking: Shaking | None = None
    hum: Hum | None = None


class VaryingMode(Mode):
    variation: Variation | None = None
    variable: Name | None = None


class Plant(Structure):
    modes: list[VaryingMode] = []  # type: ignore[assignment]
    noise: OneOrMore[NotNegative] = [0.0]
    resolution: OneOrMore[NotNegative] = [0.0]
    coulomb: OneOrMore[float] = [0.0]
    offset: OneOrMore[float] = [0.0]
    along: OneOrMore[str] | None = None
    axis: OneOrMore[Axis] | None = None

    @model_validator(mode="after")
    def _held(self) -> Self:
        if self.discretization != "zoh" and any(mode.variation for mode in self.modes):
            raise ValueError("a mode with a variation needs discretization = 'zoh'")
        return self
