"""Where to train next."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.positions import allowed_positions, survey
from gpsnap_torch.campaign.definition.records import Result, visits
from gpsnap_torch.config.tables import ACQUISITIONS
from gpsnap_torch.gp.acquisition import Acquisition
from gpsnap_torch.gp.designs import Box, design, first_best
from gpsnap_torch.schedule.schedule import Schedule

_SETTINGS = 6


def next_places(
    definition: Definition, results: Sequence[Result], schedule: Callable[[], Schedule], acquisition: Acquisition | None
) -> Tensor:
    """Where the next trials are to run or the next tour to start, `(count, d)`; empty if no position is left.

    For tours, the allowed positions come round again once each has had its turn.
    """
    visited = torch.stack([visit[0].position for visit in visits(results)]) if results else definition.bounds.T[:0]
    if not definition.touring:
        return next_positions(definition, visited, schedule, acquisition)
    starts, placement, fixed = visited.unique(dim=0), definition.config.placement, definition.touring.fixed
    free = placement.strategy == "variance" and not (acquisition or placement.allowed or placement.count)
    if len(fresh := next_positions(definition, starts, schedule, acquisition, _untried(definition, starts))):
        if free and not results and len(fixed) < len(definition.bounds):  # a payload, say, beside a travel
            fresh[:, fixed] = definition.bounds[fixed, 0]  # two ends give a straight line; the middle and one do not
        return fresh[:1]
    allowed = allowed_positions(definition)
    choices = starts if allowed is None else allowed
    return choices[len(results) % len(choices), None]


def next_positions(
    definition: Definition,
    visited: Tensor,
    schedule: Callable[[], Schedule],
    acquisition: Acquisition | None,
    candidates: Tensor | None = None,
) -> Tensor:
    """The next batch of positions, `(count, d)`, none of them in `visited` `(points, d)`; empty if none is left.

    Args:
        candidates: what an acquisition chooses from, unless `allowed` says; by default the whole range.
    """
    placement, learning = definition.config.placement, definition.config.learning
    box = Box(definition.bounds)
    allowed = allowed_positions(definition)
    if acquisition is None and placement.strategy not in ACQUISITIONS:
        per_position = learning.trials_per_position if learning.method == "paper" else 2
        grids = placement.strategy in ("equispaced", "chebyshev")
        count = placement.count or max(learning.max_trials // (per_position if grids else 1), 1)
        points = box.from_unit(design(placement.strategy, count, box.low, learning.seed))
        if allowed is not None:
            points = allowed[_distances(box, points, allowed).argmin(-1)]
        return _spread(box, points, visited, placement.batch, farthest_first=grids)

    left = min(placement.batch, (placement.count or learning.max_trials) - len(visited))
    if not len(visited):
        return _spread(box, definition.bounds.mean(-1)[None] if allowed is None else allowed, visited, 1, True)
    if allowed is not None:
        allowed = allowed[_distances(box, allowed, visited).amin(-1) > 0]
        left = min(left, len(allowed))
    if left <= 0:
        return visited[:0]
    allowed = candidates if allowed is None else allowed
    return schedule().suggest(left, acquisition=acquisition or placement.strategy, allowed=allowed, seed=learning.seed)


def next_settings(definition: Definition, results: Sequence[Result], start: Tensor) -> Tensor:
    """`start` with a few untried values of the variables that are set trial by trial, `(count, d)`.

    The ends of their ranges come first, since a schedule is not trusted beyond what was run.
    """
    tried = torch.stack([result.position for result in results])
    points = _untried(definition, tried)
    assert definition.touring is not None and points is not None
    fixed, bounds = definition.touring.fixed, definition.bounds[definition.touring.fixed]
    values = points[:, fixed].unique(dim=0)
    ends = ((values[..., None] == bounds) & (tried[:, fixed, None] != bounds).all(0)).sum((1, 2))
    values = values[ends == ends.max()]
    starts = start.repeat(min(len(values), _SETTINGS), 1)
    starts[:, fixed] = values[torch.linspace(0, len(values) - 1, len(starts), device=start.device).round().long()]
    return starts


def _untried(definition: Definition, starts: Tensor) -> Tensor | None:
    """Positions whose variables that are set trial by trial lie well away from those of `starts`.

    The GP is sure of itself between three payloads on one line, though only a fourth can show that it is right.
    """
    assert definition.touring is not None
    if not ((fixed := definition.touring.fixed) and len(starts)):
        return None
    box, points = Box(definition.bounds), survey(definition)
    gaps = (box.to_unit(points)[:, None] - box.to_unit(starts))[..., fixed].norm(dim=-1).amin(-1)
    return points[gaps >= gaps.max() / 2]


def _distances(box: Box, first: Tensor, second: Tensor) -> Tensor:
    return (box.to_unit(first)[:, None] - box.to_unit(second)).norm(dim=-1)


def _spread(box: Box, points: Tensor, visited: Tensor, count: int, farthest_first: bool) -> Tensor:
    """Up to `count` unvisited `points`: in their order, or the most central and then always the most remote."""
    chosen = visited
    for _ in range(count):
        if len(chosen):
            gaps = _distances(box, points, chosen).amin(-1)
            if not gaps.any():
                break
            index = first_best(gaps if farthest_first else (gaps > 0).to(gaps))
        else:
            index = first_best(-(box.to_unit(points) - 0.5).norm(dim=-1)) if farthest_first else 0
        chosen = torch.cat([chosen, points[index, None]])
    return chosen[len(visited) :]
