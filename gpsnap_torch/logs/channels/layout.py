"""Where a machine's log keeps each signal: the `[log]` table of a campaign."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, field_validator, model_validator

from gpsnap_torch.axes import as_list
from gpsnap_torch.errors import InputError, suggest
from gpsnap_torch.logs.channels.units import COUNTS, MOTION, TIME, parse_unit

_Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
_Gain = Annotated[float, Field(allow_inf_nan=False, strict=True)]


class LogLayout(BaseModel):
    """How to read the log of a trial. Every key is optional; a list holds one entry per axis.

    Attributes:
        time: the time channel.
        time_unit: its unit, where the file states none. Default: s.
        error: the channel of reference − position.
        reference: the setpoint channel, on which the recording is aligned.
        position: the measured position.
        force: the controller's output. Read only if named.
        unit: of error, reference and position, where the file states none. Default: SI.
        count_size: m or rad per encoder count.
        force_gain: N or N·m per logged unit of force.
        encoding: of a text file without a byte-order mark.
        decimal: the decimal mark, where the numbers leave it open.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    time: _Name | None = None
    time_unit: _Name | None = None
    error: _Name | tuple[_Name, ...] | None = None
    reference: _Name | tuple[_Name, ...] | None = None
    position: _Name | tuple[_Name, ...] | None = None
    force: _Name | tuple[_Name, ...] | None = None
    unit: _Name | tuple[_Name, ...] | None = None
    count_size: _Gain | tuple[_Gain, ...] | None = None
    force_gain: _Gain | tuple[_Gain, ...] | None = None
    encoding: _Name | None = None
    decimal: Literal[".", ","] | None = None

    @field_validator("time_unit")
    @classmethod
    def _known_time_unit(cls, unit: str | None) -> str | None:
        if unit is not None and parse_unit(unit, TIME) is None:
            raise InputError(f"unknown time unit {unit!r}; {suggest(unit, ['s', 'ms', 'us', 'ns', 'day'])}")
        return unit

    @field_validator("unit")
    @classmethod
    def _known_units(cls, units: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        for unit in as_list(units):
            if parse_unit(unit, MOTION) is None:
                choices = ["m", "mm", "um", "nm", "rad", "mrad", "urad", "deg", "counts"]
                raise InputError(f"unknown unit {unit!r}; {suggest(unit, choices)}")
        return units

    @field_validator("count_size", "force_gain")
    @classmethod
    def _not_zero(cls, gains: float | tuple[float, ...] | None) -> float | tuple[float, ...] | None:
        if 0 in as_list(gains):
            raise InputError("a scale of 0 would erase the signal; give the SI size of one logged unit.")
        return gains

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "0".encode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; use a name such as 'utf-8' or 'cp1252'.") from None
        return encoding

    @model_validator(mode="after")
    def _no_idle_keys(self) -> Self:
        counted = any(parse_unit(unit, MOTION) == COUNTS for unit in as_list(self.unit))
        if counted and self.count_size is None:
            raise InputError("the unit 'counts' needs count_size, the metres or radians per count.")
        if self.unit is not None and not counted and self.count_size is not None:
            raise InputError("count_size applies only to the unit 'counts'; remove it or change the unit.")
        if self.force_gain is not None and self.force is None:
            raise InputError("force_gain needs force, the name of the channel that it scales.")
        return self
