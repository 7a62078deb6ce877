"""The `[controller]` table."""

from typing import ClassVar, Literal

from pydantic import Field

from gpsnap_torch.config.fields import NotNegative, OneOrMore, Positive, Table
from gpsnap_torch.config.forms import Discretization, LinearSystem
from gpsnap_torch.limits import MAX_DELAY_SAMPLES


class Notch(Table):
    frequency: Positive
    zero_damping: NotNegative
    pole_damping: Positive
    pole_frequency: Positive | None = None


class LowPass(Table):
    frequency: Positive
    damping: Positive | None = None


class SetpointTerms(Table):
    position: OneOrMore[float] | None = None
    velocity: OneOrMore[float] | None = None
    acceleration: OneOrMore[float] | None = None
    jerk: OneOrMore[float] | None = None
    snap: OneOrMore[float] | None = None
    coulomb: OneOrMore[float] | None = None
    offset: OneOrMore[float] | None = None


class Controller(LinearSystem):
    forms: ClassVar = LinearSystem.forms | {"kp": (), "bandwidth": (), "position_gain": ("velocity_gain",)}
    options: ClassVar = LinearSystem.options | dict.fromkeys(["ki", "kd", "derivative_cutoff"], ("kp",))
    options["design"] = ("bandwidth",)
    options |= dict.fromkeys(
        ["integral_time", "velocity_samples", "velocity_filter", "velocity_feedforward"], ("position_gain",)
    )

    kp: float | None = None
    ki: float = 0.0
    kd: float = 0.0
    derivative_cutoff: Positive | None = None
    bandwidth: OneOrMore[Positive] | None = None
    design: Literal["pid", "lead"] = "pid"
    position_gain: Positive | None = None
    velocity_gain: Positive | None = None
    integral_time: Positive | None = None
    velocity_samples: int = Field(default=1, ge=1, le=MAX_DELAY_SAMPLES)
    velocity_filter: LowPass | None = None
    velocity_feedforward: float = 0.0
    notches: list[Notch] = []
    low_pass: LowPass | None = None
    delay_samples: int = Field(default=0, ge=0, le=MAX_DELAY_SAMPLES)
    setpoint: SetpointTerms | None = None
    discretization: Discretization = "tustin"
