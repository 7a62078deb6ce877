"""A user's term states its formula twice, as `signals` and as `code`. This runs the second against the first."""

import math
from collections.abc import Iterator

import numpy as np

from gpsnap_torch.io.exports.job import Job
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.terms.term import Own, Term

_AGREES = 0.01  # of a signal's RMS
_FUNCTIONS = {
    "sign": lambda u: (u > 0) - (u < 0),
    "max": max,
    "clip": lambda u, most: min(max(u, -most), most),
    "decay": lambda u: math.exp(-u),
    "cos": math.cos,
    "sin": math.sin,
}


class _Python:
    """`Code`, as statements in Python."""

    def __init__(self, sample_time: float) -> None:
        self.lines: list[str] = []
        self.memories: list[str] = []
        self._sample_time = sample_time

    def __call__(self, function: str, *arguments: str) -> str:
        return f"{function}({', '.join(arguments)})"

    def number(self, value: float) -> str:
        return f"({float(value)!r})"

    def setpoint(self, derivative: str, axis: int) -> str:
        return f"{derivative}[now][{axis}]"

    def phase(self, axis: int, period: float) -> str:
        return f"({self.setpoint('position', axis)} * {self.number(math.tau / period)})"

    def frequency(self) -> str:
        return self.number(1 / self._sample_time)

    def warmth(self, axis: int) -> str:
        return self.number(1)

    def let(self, name: str, value: str) -> str:
        self.keep(variable := f"value{len(self.lines)}", value)
        return variable

    def memory(self) -> str:
        self.memories.append(f"memory{len(self.memories)}")
        return self.memories[-1]

    def keep(self, memory: str, value: str) -> None:
        self.lines.append(f"{memory} = {value}")


def coded_signals(term: Term, move: Reference, axis: int) -> np.ndarray:
    """What the `code` of `term` gives along `move`, `(signals, samples)`."""
    code = _Python(move.sample_time)
    signals = term.code(code, axis)
    program = compile("\n".join([*code.lines, f"rows.append([{', '.join(signals)}])"]), "code", "exec")
    names = {name: getattr(move, name).tolist() for name in DERIVATIVES} | dict.fromkeys(code.memories, 0.0)
    names |= _FUNCTIONS | {"moved": move.position.diff(dim=0, prepend=move.position[:1]).tolist(), "rows": []}
    for now in range(len(move.position)):
        names["now"] = now
        exec(program, names)
    return np.transpose(names["rows"])


def disagreements(job: Job) -> Iterator[str]:
    """A warning for each of the user's terms whose code is not seen to give its signals on the rehearsed move."""
    if job.rehearsal is None:
        return
    move = job.rehearsal.placed[0]
    for forces in job.schedule.drive.forces:
        for term in forces.of_kind(Own):
            wanted = term.signals(move, forces.axis).detach().numpy()
            try:
                found = coded_signals(term, move, forces.axis)
            except (SyntaxError, NameError, TypeError, ArithmeticError):  # it may be valid C all the same
                yield f"The `code` of your term {term.label!r} could not be checked. Compare it with its `signals`."
                continue
            size = np.linalg.norm(wanted, axis=1)
            if found.shape != wanted.shape or not (np.linalg.norm(found - wanted, axis=1) <= _AGREES * size).all():
                yield f"The `code` of your term {term.label!r} differs from its `signals`, so this force is wrong."
