"""Logs whose positions count from different origins, as after a reboot or homing. The cogging shows by how much."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.identification.loops import ClosedRun
from gpsnap_torch.learning.recordings.cogging import amplitudes_of, calm_fit, find_cogging
from gpsnap_torch.learning.recordings.design import Block, Design, Gains, Scope
from gpsnap_torch.learning.recordings.friction import friction_blocks, friction_for
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.merit.findings import Finding
from gpsnap_torch.terms.cogging import Gravity, Wave

_AGREES = 0.8  # the correlation of two logs' forces over position
_IN_PHASE = 0.95  # of the best that any phases would give; an origin moves those alone, and speed changes a wave's size
_SHOWS = 0.4  # of the force in the last log; a log that shows less of it says nothing about its origin
_STEPS, _MOST_STEPS = 200, 400_000  # shifts that are tried in the shortest period, and in all

MOVED = Finding(
    "origin",
    "{log} counts the position of {axis} from another origin than {latest}, and was moved by {shift} to match its "
    "cogging. The schedule holds for the latter's origin only.",
    "The cogging cannot show a further shift by its whole period.",
    "Home the axis in the same way before each log, and before the schedule is used.",
)


def aligned(
    closed: list[ClosedRun], recordings: list[Recording], scope: Scope
) -> tuple[list[ClosedRun], list[Finding]]:
    """With every run in the origin of the one that was recorded last."""
    runs, findings = [entry.run for entry in closed], []
    if len(runs) == 1:
        return closed, []
    latest = max((k for k, run in enumerate(runs) if run.path == runs[-1].path), key=lambda k: runs[k].start)
    names = [run.path.name + f" from {run.start:.4g} s" * bool(run.start) for run in runs]
    motions = [Motion(recording, scope.along, scope.rotary) for recording in recordings]
    for axis in (k for k, variable in enumerate(scope.along) if variable is not None):
        shifts = _shifts([Rows(motion, scope, axis) for motion in motions], names)
        for k, run in enumerate(runs):
            if shift := shifts[k] - shifts[latest]:
                runs[k], size = run.displaced(axis, shift), (shift, "rad" if scope.rotary[axis] else "m")
                findings.append(MOVED.on(scope.basis.axes, axis).filled(log=names[k], latest=names[latest], shift=size))
    return [entry if entry.run is run else replace(entry, run=run) for entry, run in zip(closed, runs)], findings  # noqa: B905


def _shifts(rows: Sequence[Rows], names: Sequence[str]) -> list[float]:
    """What to add to each one's position so that its force over position is that of the last."""
    scope, axis = rows[-1].scope, rows[-1].axis
    plain = [b.up_to(0) for b in (Block.of(Gains(scope, axis)), *friction_blocks(rows, friction_for(rows)))]
    design = Design(scope, axis, (), True).with_blocks(*plain)
    blocks = find_cogging(design, rows[-1:])[0]
    periods = [getattr(b.term, "period", math.tau) for b in blocks if isinstance(b.term, Wave | Gravity)]
    if not periods:
        return [0.0] * len(rows)
    design = design.with_blocks(*plain, *(b.up_to(0) if isinstance(b.term, Wave) else b for b in blocks))
    found = [amplitudes_of(calm_fit(design, [one]), scope.bounds.T[:1], Wave, Gravity)[0] for one in rows]
    ends, shifts = [torch.stack(one.x.aminmax()) for one in rows], []
    span, whole = ends[-1].diff().item(), scope.rotary[axis] and all(math.tau / p % 1 < 1e-9 for p in periods)
    for amplitudes, own, name in zip(found, ends, names, strict=True):
        apart = (ends[-1] - own).mean().item()  # far from the last log, the phase of a measured period is lost
        product = found[-1] * amplitudes.conj() / (found[-1].norm() * amplitudes.norm())
        shown = amplitudes.norm() > _SHOWS * found[-1].norm() and (whole or abs(apart) < span)
        if not shown or product.sum().real > min(_AGREES, _IN_PHASE * product.abs().sum()):
            shifts.append(0.0)
        elif (shift := _best(product, periods, apart, math.pi if whole else span / 2)) is not None:
            shifts.append(shift)
        else:
            raise InputError(
                f"{name}: its cogging differs from that of {names[-1]}, and no shift of its origin makes them agree; "
                "leave it out, or check that both are of the same axis and count in the same direction."
            )
    return shifts


def _best(product: Tensor, periods: Sequence[float], centre: float, reach: float) -> float | None:
    """Of the shifts within `reach` of `centre` that match about equally well, the nearest; None if none matches."""
    count, like = min(math.ceil(2 * _STEPS * reach / min(periods)), _MOST_STEPS), product.real
    tried = centre + reach * torch.linspace(-1, 1, count, dtype=like.dtype, device=like.device)
    match = (product * (1j * math.tau * tried[:, None] / like.new_tensor(periods)).exp()).real.sum(-1)
    peaks = (match >= match.roll(1)) & (match >= match.roll(-1)) & (match > max(match.max().item() - 0.01, _AGREES))
    return tried[peaks][(tried[peaks] - centre).abs().argmin()].item() if peaks.any() else None
