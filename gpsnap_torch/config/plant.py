"""The `[plant]` table: the true machine of a simulation. docs/simulation.md says what each key means."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gpsnap_torch.config.fields import Count, Matrix, Name, NotNegative, OneOrMore, Pair, Positive, Table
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


class Joint(Table):
    """A joint in the track: amplitude · cos²(π (x − position) / length), within half a length of `position`."""

    amplitude: float
    position: float
    length: Positive


class Body(Table):
    """What resists the motion of a motor or of its load."""

    viscous: NotNegative = 0.0
    cable_stiffness: float = 0.0
    friction: Friction | None = None


class Load(Body):
    """A mass that the motor drives through a spring, such as a screw or a belt."""

    mass: Positive
    stiffness: Positive
    softening: float = 0.0
    damping: Positive = 0.05
    backlash: NotNegative = 0.0
    sensor: Literal["motor", "load", "dual"] = "motor"
    encoder_resolution: NotNegative = 0.0

    @model_validator(mode="after")
    def _one_resolution_for_each_sensor(self) -> Self:
        if self.encoder_resolution and self.sensor == "motor":
            raise ValueError("with sensor = 'motor' the encoder is the position sensor; give `resolution` in [plant]")
        return self


class Axis(Body):
    """What one axis has besides its linear dynamics."""

    amplifier_lag: NotNegative = 0.0
    saturation: Positive | None = None
    cogging: list[Harmonic] = []
    ripple: list[Harmonic] = []
    joints: list[Joint] = []
    load: Load | None = None
    shaking: Shaking | None = None
    hum: Hum | None = None

    @property
    def bodies(self) -> list[Body]:
        return [self, self.load] if self.load else [self]


class Inertia(Table):
    """A part of the mass matrix: `mass` times the product of the variables or axes that `times` names."""

    mass: Matrix
    times: OneOrMore[Name]


class VaryingMode(Mode):
    variation: Variation | None = None
    variable: Name | None = None


class Plant(Structure):
    modes: list[VaryingMode] = []  # type: ignore[assignment]
    inertia: list[Inertia] = []
    noise: OneOrMore[NotNegative] = [0.0]
    resolution: OneOrMore[NotNegative] = [0.0]
    coulomb: OneOrMore[float] = [0.0]
    offset: OneOrMore[float] = [0.0]
    along: OneOrMore[str] | None = None
    axis: OneOrMore[Axis] | None = None

    @model_validator(mode="after")
    def _held(self) -> Self:
        if self.discretization != "zoh" and (self.inertia or any(mode.variation for mode in self.modes)):
            raise ValueError("inertia, or a mode with a variation, needs discretization = 'zoh'")
        if self.inertia and self.form != "mass":
            raise ValueError(f"inertia adds to mass, so it does not go with {self.form}")
        return self
