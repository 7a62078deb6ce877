"""Which model to hand over, and whether it beats what ran."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsnap_torch.learning import filters
from gpsnap_torch.learning.logs.fitting import Fit, disturbance_of
from gpsnap_torch.learning.recordings.axis import WHOLE
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import Estimate, estimate
from gpsnap_torch.learning.recordings.held_out import error_interval
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion.basis import Basis
from gpsnap_torch.schedule.schedule import Schedule

ScheduleFrom = Callable[[Estimate], Schedule]

_CLEAR = 2.5  # standard deviations, somewhere along the travel
_SIMPLER = 0.95  # of the whole model's error; a simpler stage that is predicted below this is handed over in its place
_BETTER, _NO_WORSE = 0.9, 1.5  # of the error that ran: for the prediction, and for the upper end of its interval
_SAME = 0.5  # of that error; a force that changes it by less counts as the one that ran
_LOOP = 1.25  # the loop is known only so well, and may respond this many times more than its model
_REPEATS = 1.4  # the error of the same moves with the same force differs by up to this factor
_LOOK_BACK = 3  # logs
_MOST_SKIPPED = 0.2  # of a log


class Choice(NamedTuple):
    """An `estimate` that is fit to hand over; and for each axis its last `stage`, and the `weak` terms held at 0."""

    estimate: Estimate
    stages: list[str]
    weak: list[list[str]]


class Proposal(NamedTuple):
    """The `best` choice; and what is `proposed`, that or else what ran, with the `interval` of its error."""

    best: Choice
    proposed: Estimate
    improves: bool | None = None
    interval: Tensor | None = None


def chosen(found: Estimate, schedule_from: ScheduleFrom) -> Choice:
    """At the stage that does best on data left out, and without what cannot be trusted beyond the logged moves.

    That is jerk and snap where they are lost in their own uncertainty, since sharper moves would magnify it; and an
    impossible gain, unless it is drag that a prediction shows to do no harm beside friction's curve over speed.
    """
    known, columns = schedule_from(found).predict(found.nodes), found.scope.basis.columns
    clear = (known.mean.abs() > _CLEAR * known.std).any(0).tolist()
    axes, stages = [], []
    weak: list[list[str]] = []
    for k, axis in enumerate(found.axes):
        sizes = {name: size[k] * (_SIMPLER if name == WHOLE else 1) for name, size in found.stages.items()}
        stages.append(min(sizes, key=sizes.__getitem__))
        own = {columns[p].term: (j, p) for j, p in enumerate(axis.evidence.parameters) if columns[p].axis == k}
        weak.append([term for term in ("jerk", "snap") if term in own and not clear[own[term][1]]])
        harmless = {"coulomb", "velocity"} if axis.rows.motion.recording.loop else {"coulomb"}
        impossible = [term for term in axis.impossible if term not in harmless]
        signals = [own[term][0] for term in (*weak[k], *impossible)]
        unused = axis.design.flags(signal in signals for signal in axis.evidence.columns.signal)
        unused |= axis.uses[WHOLE] & ~axis.uses[stages[k]]
        gains = axis.gains | {term: (0.0, abs(complex(*axis.gains[term]))) for term in weak[k]}
        axes.append(replace(axis, evidence=axis.evidence.without(unused), gains=gains) if unused.any() else axis)
    whole = torch.stack([found.held_out[stage][:, k] for k, stage in enumerate(stages)], -1)
    return Choice(replace(found, axes=tuple(axes), held_out=found.held_out | {WHOLE: whole}), stages, weak)


def propose(fit: Fit) -> Proposal:
    """The best schedule if it should gain and can lose little; else what ran in the last log."""
    found, recordings, schedule_from, run = fit.estimate, fit.recordings, fit.schedule, fit.closed[-1].run
    last, choice = recordings[-1], chosen(found, schedule_from)
    if last.loop is None or last.setpoint is None:
        return Proposal(choice, choice.estimate)
    signals = run.feedforward, disturbance_of(fit.closed[-1]), run.known * 0.0 + run.upset
    feedforward, disturbance, upset = map(last.force.new_tensor, signals)
    best, impulse, setpoint = _once_settled(choice.estimate, last, upset > 0), last.loop.impulse, last.setpoint

    def effect(force: Tensor) -> Tensor:
        return best.size(filters.convolved(force.T, impulse.T).T)

    def change(other: Estimate) -> Tensor:
        return effect(fit.force(other) - feedforward)

    def may_have_run() -> Iterator[Estimate]:
        """What the earlier logs gave comes first: if it was loaded, it holds beyond the moves of the last log too."""
        for count in range(len(recordings) - 1, 0, -1)[:_LOOK_BACK] if feedforward.any() else ():
            yield chosen(fit.earlier(count), schedule_from).estimate
        yield _as_it_ran(last, feedforward, found.scope)

    error, own, stays = (
        best.size(setpoint.position - last.position).clamp_min(1e-300),
        change(best),
        effect(disturbance),
    )
    best = best.no_better_than(error - _LOOP * own - stays)  # no error falls by more than the force changes it
    best = best.no_better_than(torch.hypot(best.size(best.held_out[WHOLE]), stays))
    interval, choice = error_interval(best, error, own), choice._replace(estimate=best)
    for k, (axis, missing) in enumerate(zip(best.axes, fit.missing, strict=True)):
        # Moves in one direction give no friction term, so at each stop the schedule may lack what ran there.
        if "friction" in missing and axis.rows.rests[1:] and feedforward[:, k].any():
            interval[k, 1] = interval[k, 1].maximum(_NO_WORSE * error[k] + own[k])
    possible = not any("acceleration" in axis.impossible for axis in best.axes)
    gains = (best.size(best.held_out[WHOLE]) < _BETTER * error).any()
    if possible and gains and (interval[:, 1] < _NO_WORSE * error).all():
        return Proposal(choice, best, True, interval)
    nearest, gap = best, (own / error).max()
    for other in may_have_run():
        if (apart := (change(other) / error).max()) <= gap:
            nearest, gap = other, apart
            if gap < _SAME:
                break
    calm = (error.square() - stays.square()).clamp_min(0).sqrt().maximum(interval[:, 0].minimum(error))
    return Proposal(choice, nearest, False, torch.stack([calm / _REPEATS, error * (_REPEATS + gap)], -1))


def _once_settled(found: Estimate, last: Recording, upset: Tensor) -> Estimate:
    """Without the start of the last log, where the integrator and friction still hold what came before it; and
    likewise without the aftermath of each `upset`."""
    assert last.loop is not None and last.setpoint is not None
    energy, x, samples = last.loop.impulse.square().cumsum(0), last.setpoint.position, len(found.scored)
    settling, most = 2 * int((energy < 0.999 * energy[-1]).sum(0).max()), int(_MOST_SKIPPED * samples)
    first, half = (x != x[0]).any(1).int().argmax() + settling, min(settling, most) // 2
    later = found.scored & (torch.arange(samples, device=x.device) >= first.clamp_max(most))
    later &= ~filters.within(pad(upset, (half, 0)), half)[:samples]
    return replace(found, scored=later) if later.sum() > found.scored.sum() / 3 else found


def _as_it_ran(last: Recording, feedforward: Tensor, scope: Scope) -> Estimate:
    """The schedule that comes nearest to giving `feedforward` along the setpoint of `last`.

    A Coulomb force by the sign of the velocity is tried beside friction with memory, which cannot imitate it at rest.
    """
    basis, imitated = scope.basis, replace(last.played(feedforward), builtin=None)
    masks = basis.masks | {"coulomb": "diagonal"}
    plain = Basis(list(masks), axes=basis.axes, structure=masks, custom=basis.custom)
    scopes = [replace(scope, basis=plain, forces={"cogging", "coriolis"}), scope]
    fits = [estimate([imitated], choice) for choice in scopes[: 1 + bool(feedforward.any())]]
    return min(fits, key=lambda fit: fit.held_out[WHOLE].norm().item())
