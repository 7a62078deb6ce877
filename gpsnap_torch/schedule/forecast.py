"""What a saved schedule keeps of its origin, so that the error of any export of it can be predicted."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from gpsnap_torch.merit.units import Units
from gpsnap_torch.systems import StateSpace

_MOST_SAMPLES = 250_000


@dataclass(frozen=True, eq=False)
class Forecast:
    """What to expect of a schedule on its machine.

    Attributes:
        error: the RMS error of each axis, predicted on data left out of the fit; None if it is not known.
        response: SG of the nominal loop, from force to error; None if the loop is not known.
        setpoint: the moves that `error` is for, absolute, `(samples, axes)` at the rate of `response`. None stands
            for the trained move, anywhere in the range.
        warnings: what to heed before the schedule is used.
        force_units: of each axis, if its force is not in N or N·m but as it was logged.
        role: a sentence on whether the force adds to the drive's own feedforward or replaces it.
        interval: for each axis, the 90% interval `[low, high]` of `error`; None if it is not known.
        peak_force: for each axis, the largest force of the drive or of the schedule on the logged moves; else None.
        own_gains: for each axis, the gains by which the drive adds a force of its own beside this one, by term.
    """

    units: Units
    error: Sequence[float] | None = None
    response: StateSpace | None = None
    setpoint: np.ndarray | None = None
    warnings: Sequence[str] = ()
    force_units: Sequence[str | None] = ()
    role: str = ""
    interval: Sequence[Sequence[float]] | None = None
    peak_force: Sequence[float] | None = None
    own_gains: Sequence[Mapping[str, float]] = ()

    def to_json(self) -> dict[str, Any]:
        """Of a very long setpoint, only the end is kept."""
        system, setpoint = self.response, self.setpoint
        return vars(self) | {
            "units": asdict(self.units),
            "error": None if self.error is None else list(map(float, self.error)),
            "response": system and {"step": system.sample_time, "matrices": [m.tolist() for m in system.matrices]},
            "setpoint": None if setpoint is None else [packed(x[-_MOST_SAMPLES:]) for x in setpoint.T],
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Forecast":
        response, setpoint = stored["response"], stored["setpoint"]
        if response:
            A, B, C, D = (torch.tensor(matrix, dtype=torch.float64) for matrix in response["matrices"])
            response = StateSpace(A, B, C, D, response["step"])
        setpoint = setpoint and np.column_stack([unpacked(x, _MOST_SAMPLES) for x in setpoint])
        return cls(**{**stored, "units": Units(**stored["units"]), "response": response, "setpoint": setpoint})


def packed(signal: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(signal.astype("<f8").tobytes())).decode()


def unpacked(text: str, most: int) -> np.ndarray:
    return np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), 8 * most), "<f8")
