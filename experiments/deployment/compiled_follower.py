"""An exported header with --follow, compiled and run on arrays."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

_SOURCE = """
#include "HEADER"
long size(void) { return sizeof(gpsnap_follower); }
void reset(gpsnap_follower *state, const double *setpoint) { gpsnap_follow_reset(state, setpoint); }
void run(gpsnap_follower *state, const long *samples, const double *setpoint, const double *applied, double *out)
{
    for (long n = *samples * GPSNAP_AXES, t = 0; t < n; t += GPSNAP_AXES) {
        gpsnap_follow(state, setpoint + t, applied ? applied + t : 0, out + t, out + n + t);
    }
}
"""
_MEMBER = """
double get_NAME(gpsnap_follower *state) { return (double)*(TYPE *)&state->NAME; }
void set_NAME(gpsnap_follower *state, const double *value) { *(TYPE *)&state->NAME = (TYPE)*value; }
"""
_MEMBERS = {"enable": "int", "fault": "int", "freeze": "int", "friction": "double", "drag": "double"}


class CompiledFollower:
    """Index it with the name of a member to read or set that of the first axis.

    Attributes:
        state: the bytes of its `gpsnap_follower`.
    """

    def __init__(self, header: Path, flags: str = "-O2") -> None:
        text = header.read_text()
        members = {name: kind for name, kind in _MEMBERS.items() if f"state->{name}" in text}
        source = _SOURCE.replace("HEADER", header.name)
        source += "".join(_MEMBER.replace("NAME", name).replace("TYPE", kind) for name, kind in members.items())
        built = header.with_suffix(".so")
        command = ["gcc", *flags.split(), "-shared", "-fPIC", "-I.", "-o", built.name, "-x", "c", "-"]
        subprocess.run(command, input=source, text=True, cwd=header.parent, check=True)
        self._library = ctypes.CDLL(str(built.absolute()))
        self.state = np.full(self._library.size(), 0xFF, np.uint8)

    def reset(self, setpoint: np.ndarray) -> "CompiledFollower":
        self._call("reset", np.array(setpoint, float))
        return self

    def __call__(self, setpoint: np.ndarray, applied: np.ndarray | None = None) -> np.ndarray:
        """The command and the force, `(2, samples, axes)`. `applied` is the drive's output one sample before."""
        out = np.empty((2, *setpoint.shape))
        given = [None if signal is None else np.ascontiguousarray(signal, float) for signal in (setpoint, applied)]
        self._call("run", np.array(len(setpoint), ctypes.c_long), *given, out)
        return out

    def __getitem__(self, member: str) -> float:
        getattr(self._library, f"get_{member}").restype = ctypes.c_double
        return self._call(f"get_{member}")

    def __setitem__(self, member: str, value: float) -> None:
        self._call(f"set_{member}", np.array(value, float))

    def _call(self, name: str, *arrays: np.ndarray | None) -> float:
        pointers = (None if array is None else array.ctypes.data_as(ctypes.c_void_p) for array in (self.state, *arrays))
        return getattr(self._library, name)(*pointers)
