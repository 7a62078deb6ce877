"""Feedforward against the datasheet's, on moves all over the range that no campaign trains on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TypeAlias

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gpsnap_torch.axes import default_axes, per_axis
from gpsnap_torch.config import Config, ConfigSource, read_config
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference, plan_move
from gpsnap_torch.motion.reference import DERIVATIVES, mapped, path_of, stacked, unstacked
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.simulation.scores import Comparison
from gpsnap_torch.systems.rigid_body import rigid_body
from gpsnap_torch.tensors import ArrayLike, as_positions, as_tensor

Feedforward: TypeAlias = Callable[[Reference, Reference], ArrayLike]

_PLACES, _REST = 12, 0.08
# Factors on the distance and the four limits of [reference], and the largest share of the range that a move takes.
_RUN_IN = ([1, 1 / 5, 1 / 10, 1 / 20, 1 / 50], 0.25)
_SCORED = (([1, 1, 1, 1, 1], 0.5), ([3, 1.6, 2 / 3, 0.5, 0.4], 0.7))
FIRST_SEED = 2**32  # beyond any trial's


def yardstick(
    config: ConfigSource,
    machine: SimulatedMachine,
    feedforward: Feedforward | Mapping[str, Feedforward],
    positions: ArrayLike | None = None,
    reference: Reference | None = None,
) -> Comparison:
    """The measured errors with `feedforward`, as "scheduled", and with `machine.datasheet`, as "datasheet".

    At each of twelve places, all axes go out and back by the move of `[reference]`, and by one three times as long
    and softer. Each of these is a run of its own, after a slow run-in that is not scored. All kinds meet the same
    noise and the same state at the start.

    Args:
        feedforward: from (path, move) to the force, as `Schedule.feedforward_along`; or several such, by name.
        positions: where the scored moves start, `(points, d)`, in place of the twelve places.
        reference: a move to score whole, in place of those two.
    """
    config = read_config(config)
    bounds, along = bounds_of(config), travelled(config, machine)
    kinds = {"datasheet": machine.datasheet} | by_kind(feedforward)
    spans = bounds.new_tensor([0 if k is None else bounds[k].diff().item() for k in along])
    starts: list[Tensor] = []
    references: list[Tensor] = []
    errors: list[Tensor] = []
    for move, skipped in [(reference.to("cpu"), 0)] if reference else _out_and_back(config, spans):
        if move.position.shape[1] != len(along):
            raise InputError(f"reference: expected {len(along)} axes, got {move.position.shape[1]}.")
        travel = path_of(move, torch.zeros_like(bounds[:, 0]), along).position.to(bounds)
        travel = travel - travel[skipped]
        places = _places(bounds, travel) if positions is None else places_in(positions, bounds)
        # A run-in that would leave the range is no part of the score, so a given place may do without it.
        inside = (places + travel[0] - bounds[:, 0] > -1e-9 * bounds.diff()[:, 0]).all(-1)
        for fits, group in groupby(range(len(places)), inside.tolist().__getitem__):
            together, first = places[list(group)], 0 if fits else skipped
            played = unstacked(stacked(move)[:, first:], move.sample_time)
            paths = [_within(path_of(played, place + travel[first], along), bounds) for place in together]
            forces = [[as_tensor(f(path, played), "feedforward").cpu() for f in kinds.values()] for path in paths]
            begin = torch.stack([path.position[:1] for path in paths])
            seeds = FIRST_SEED + len(starts) + np.arange(len(paths))[:, None]
            errors += machine.run(begin, played.position, forces, seed=seeds).error[:, :, skipped - first :]
            starts += together
            references += [move.position[skipped:] - move.position[skipped]] * len(paths)
    padded = {kind: pad_sequence([error[k] for error in errors], batch_first=True) for k, kind in enumerate(kinds)}
    return comparison_of(config, machine, torch.stack(starts), padded, references)


def by_kind(feedforward: Feedforward | Mapping[str, Feedforward]) -> dict[str, Feedforward]:
    return dict(feedforward) if isinstance(feedforward, Mapping) else {"scheduled": feedforward}


def bounds_of(config: Config) -> Tensor:
    """The range of each variable, `(d, 2)`."""
    return as_tensor(list(config.positions.values()), "positions")


def travelled(config: Config, machine: SimulatedMachine) -> Sequence[int | None]:
    """For each axis, the variable that it changes. A machine that is the same everywhere need not know of it."""
    if config.reference and any(names := config.reference.along or []):
        return [list(config.positions).index(name) if name else None for name in names]
    machine.routing(len(config.positions))  # which checks the indices
    return machine.along


def typical_move(config: Config, axes: int) -> Tensor:
    """The distance and the four limits of `[reference]`, `(5, axes)`."""
    if (table := config.reference) is None:
        raise InputError("the configuration has no [reference] to derive the scored moves from; pass reference=.")
    return as_tensor([per_axis(getattr(table, key), axes, key) for key in ("distance", *DERIVATIVES[1:])], "move").abs()


def comparison_of(
    config: Config, machine: SimulatedMachine, starts: Tensor, errors: dict[str, Tensor], references: Sequence[Tensor]
) -> Comparison:
    axes, weights = config.axes or default_axes(len(machine.along)), _weights(config, machine)
    return Comparison(starts, {}, errors, weights, tuple(config.positions), tuple(axes), tuple(references))


def _out_and_back(config: Config, spans: Tensor) -> list[tuple[Reference, int]]:
    """Each scored move behind its run-in, and the run-in's samples. `spans` `(axes,)` is 0 where none travels."""
    typical, rest = typical_move(config, len(spans)), max(_REST, config.reference.settle if config.reference else 0)

    def planned(factors: list[float], share: float) -> Reference:
        distance, v, a, j, s = typical.new_tensor(factors)[:, None] * typical
        distance = torch.where(spans > 0, distance.minimum(share * spans), typical[0])
        return plan_move(distance, v, a, j, s, config.sample_time, settle=rest, start=0.0)

    run_in, outs = planned(*_RUN_IN), [planned(*scored) for scored in _SCORED]
    return [(joined([run_in, out, mapped(out, torch.neg)]), len(run_in.position)) for out in outs]


def joined(moves: list[Reference]) -> Reference:
    """Moves from 0, each starting where the last one ended."""
    ends = torch.stack([move.position[-1] for move in moves])
    moves = [replace(move, position=move.position + x) for move, x in zip(moves, ends.cumsum(0) - ends, strict=True)]
    return unstacked(torch.cat(list(map(stacked, moves)), 1), moves[0].sample_time)


def _places(bounds: Tensor, travel: Tensor) -> Tensor:
    """Starts `(places, d)` from which `travel` stays in range: even in the first variable, scattered in the others."""
    low, high = bounds[:, 0] - travel.amin(0), bounds[:, 1] - travel.amax(0)
    scattered = qmc.Halton(len(bounds), scramble=False).random(_PLACES)[:, :-1]
    return low + (high - low) * torch.from_numpy(np.column_stack([np.linspace(0, 1, _PLACES), scattered]))


def places_in(positions: ArrayLike, bounds: Tensor) -> Tensor:
    """A user's `positions` as `(points, d)`."""
    return as_positions(positions, len(bounds), bounds).reshape(-1, len(bounds))


def _within(path: Reference, bounds: Tensor) -> Reference:
    """`path`, which rounding alone may have taken out of range."""
    clamped = path.position.clamp(*bounds.T.to(path.position))
    if ((path.position - clamped).abs() > 1e-9 * bounds.diff()[:, 0]).any():
        raise InputError(
            f"a scored move from {path.position[0].tolist()} leaves the range {bounds.tolist()}; "
            "start it further inside, or pass a shorter reference."
        )
    return replace(path, position=clamped)


def _weights(config: Config, machine: SimulatedMachine) -> Tensor:
    """`error_weights`, or else the root of each axis's true inertia over the first one's."""
    centre = bounds_of(config).mean(-1)
    if given := config.learning.error_weights:
        return centre.new_tensor(per_axis(given, machine.controller.inputs, "learning.error_weights"))
    inertia = rigid_body(machine.loop(centre).plant, 3e-4 / config.sample_time).mass.diagonal().abs().to(centre)
    return (inertia / inertia[0]).sqrt()
