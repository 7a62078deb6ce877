"""What friction and backlash remember of the motion, on tensors and in generated code."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from gpsnap_torch.terms.term import Code


def slip_states(x: Tensor, lengths: Sequence[float], limit: Tensor | None = None) -> Tensor:
    """z ← clip(z + Δx/ℓ, −1, 1) from z = 0, `(lengths, samples)`: the elements of a Maxwell-slip model.

    Unlike the state of Dahl's model, these do not drift while a sensor's noise shakes `x` `(samples,)`. The compiled
    loop finds only where each last slipped, so z is a plain function of `x`, with its gradients. A `limit`
    `(samples,)` takes the place of the 1.
    """
    from gpsnap_torch.terms.recursions import last_slips

    limit = torch.ones_like(x) if limit is None else limit
    found = last_slips(*torch.stack([x, limit]).detach().cpu().double().numpy(), np.array(lengths, float))
    when, way = (torch.from_numpy(part).to(x.device) for part in found)
    return way.to(x) * limit[when] + (x - x[when]) / x.new_tensor(lengths)[:, None]


def pulses(signal: Tensor, times: Sequence[float], step: float) -> Tensor:
    """What each of a chain of first-order lags takes from `signal` `(samples,)`, `(times, samples)`.

    After a step in `signal` these are pulses that follow each other, and add up to a transient of any shape.
    """
    size = next_fast_len(len(signal) + math.ceil(30 * sum(times) / step), real=True)
    delay = (-2j * math.pi * torch.fft.rfftfreq(size, dtype=signal.dtype, device=signal.device)).exp()
    lags = 1 / (1 + signal.new_tensor(times)[:, None] / step * (1 - delay))
    chain = torch.fft.irfft(torch.fft.rfft(signal, size) * lags.cumprod(0), size)[:, : len(signal)]
    return -chain.diff(dim=0, prepend=signal[None])


def pulse_code(code: Code, signal: str, times: Sequence[float]) -> list[str]:
    found: list[str] = []
    for time in times:
        memory, share = code.memory(), f"({code.number(1)} + {code.number(time)} * {code.frequency()})"
        lagged = code.let("lagged", f"{memory} + ({signal} - {memory}) / {share}")
        code.keep(memory, lagged)
        found, signal = [*found, f"({signal} - {lagged})"], lagged
    return found


def slip_code(code: Code, axis: int, length: float, moved: str = "", limit: str = "") -> tuple[str, str]:
    """One such state and its rate, along the setpoint or along what has `moved` so far since the last sample."""
    memory, moved = code.memory(), moved or code.setpoint("moved", axis)
    state = code.let("slip", code("clip", f"{memory} + {moved} * {code.number(1 / length)}", limit or code.number(1)))
    rate = code.let("slipping", f"({state} - {memory}) * {code.frequency()}")
    code.keep(memory, state)
    return state, rate
