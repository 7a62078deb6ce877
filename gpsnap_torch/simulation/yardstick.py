"""Feedforward against the datasheet's, on moves all over the range that no campaign trains on."""

from collections.abc import Callable, Mapping
from dataclasses import replace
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
from gpsnap_torch.motion.reference import DERIVATIVES, mapped
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.simulation.scores import Comparison
from gpsnap_torch.systems.rigid_body import rigid_body
from gpsnap_torch.tensors import ArrayLike, as_positions, as_tensor

Feedforward: TypeAlias = Callable[[Reference, Reference], ArrayLike]

_PLACES, _REST = 12, 0.08
# Factors on the distance and the four limits of [reference], and the largest share of the range that a move takes.
_RUN_IN = ([1, 1 / 5, 1 / 10, 1 / 20, 1 / 50], 0.25)
_SCORED = (([1, 1, 1, 1, 1], 0.5), ([3, 1.6, 2 / 3, 0.5, 0.4], 0.7))
_FIRST_SEED = 2**32  # beyond any trial's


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
    bounds = as_tensor(list(config.positions.values()), "positions")
    along = config.reference and config.reference.along
    routing = torch.from_numpy(machine.routing(len(bounds)))
    if along and any(along):  # a machine that is the same everywhere need not know that it travels
        routing = routing.new_tensor([[name == variable for variable in config.positions] for name in along])
    kinds = {"datasheet": machine.datasheet} | (
        dict(feedforward) if isinstance(feedforward, Mapping) else {"scheduled": feedforward}
    )
    moves = [(reference.to("cpu"), 0)] if reference else _out_and_back(config, routing @ bounds.diff()[:, 0])
    starts: list[Tensor] = []
    references: list[Tensor] = []
    errors: dict[str, list[Tensor]] = {kind: [] for kind in kinds}
    for move, skipped in moves:
        if move.position.shape[1] != len(routing):
            raise InputError(f"reference: expected {len(routing)} axes, got {move.position.shape[1]}.")
        path = mapped(move, lambda signal: signal.to(routing) @ routing)
        travel = path.position - path.position[skipped]
        for place in _places(bounds, travel) if positions is None else _given(positions, bounds):
            # A run-in that would leave the range is no part of the score, so a given place may do without it.
            inside = ((place + travel[0] - bounds[:, 0]) > -1e-9 * bounds.diff()[:, 0]).all()
            first = 0 if inside else skipped
            played, here = (_tail(part, first) for part in (move, replace(path, position=place + travel)))
            here = replace(here, position=_within(here.position, bounds))
            for kind, force in kinds.items():
                run = machine.run(
                    here.position[0], played.position, force(here, played), seed=_FIRST_SEED + len(starts)
                )
                errors[kind].append(run.error[skipped - first :])
            starts.append(place)
            references.append(move.position[skipped:] - move.position[skipped])
    count = len(routing)
    axes = config.axes or default_axes(count)
    padded = {kind: pad_sequence(traces, batch_first=True) for kind, traces in errors.items()}
    weights = _weights(config, machine, bounds.mean(-1))
    return Comparison(torch.stack(starts), {}, padded, weights, tuple(config.positions), tuple(axes), tuple(references))


def _out_and_back(config: Config, spans: Tensor) -> list[tuple[Reference, int]]:
    """Each scored move behind its run-in, and the run-in's samples. `spans` `(axes,)` is 0 where none travels."""
    if (table := config.reference) is None:
        raise InputError("the configuration has no [reference] to derive the scored moves from; pass reference=.")
    typical = [as_tensor(per_axis(getattr(table, key), len(spans), key), key) for key in ("distance", *DERIVATIVES[1:])]

    def planned(factors: list[float], share: float) -> Reference:
        distance, v, a, j, s = (factor * value.abs() for factor, value in zip(factors, typical, strict=True))
        distance = torch.where(spans > 0, distance.minimum(share * spans), typical[0].abs())
        return plan_move(distance, v, a, j, s, config.sample_time, settle=max(_REST, table.settle), start=0.0)

    run_in, outs = planned(*_RUN_IN), [planned(*scored) for scored in _SCORED]
    return [(_joined([run_in, out, mapped(out, torch.neg)]), len(run_in.position)) for out in outs]


def _joined(moves: list[Reference]) -> Reference:
    """Moves from 0, each starting where the last one ended."""
    ends = torch.stack([move.position[-1] for move in moves])
    moves = [replace(move, position=move.position + x) for move, x in zip(moves, ends.cumsum(0) - ends, strict=True)]
    signals = {name: torch.cat([getattr(move, name) for move in moves]) for name in DERIVATIVES}
    return Reference(**signals, sample_time=moves[0].sample_time)


def _tail(move: Reference, first: int) -> Reference:
    return mapped(move, lambda signal: signal[first:])


def _places(bounds: Tensor, travel: Tensor) -> Tensor:
    """Starts `(places, d)` from which `travel` stays in range: even in the first variable, scattered in the others."""
    low, high = bounds[:, 0] - travel.amin(0), bounds[:, 1] - travel.amax(0)
    scattered = qmc.Halton(len(bounds), scramble=False).random(_PLACES)[:, :-1]
    return low + (high - low) * torch.from_numpy(np.column_stack([np.linspace(0, 1, _PLACES), scattered]))


def _given(positions: ArrayLike, bounds: Tensor) -> Tensor:
    return as_positions(positions, len(bounds), bounds).reshape(-1, len(bounds))


def _within(path: Tensor, bounds: Tensor) -> Tensor:
    """`path`, which rounding alone may have taken out of range."""
    clamped = path.clamp(*bounds.T)
    if ((path - clamped).abs() > 1e-9 * bounds.diff()[:, 0]).any():
        raise InputError(
            f"a scored move from {path[0].tolist()} leaves the range {bounds.tolist()}; "
            "start it further inside, or pass a shorter reference."
        )
    return clamped


def _weights(config: Config, machine: SimulatedMachine, centre: Tensor) -> Tensor:
    """`error_weights`, or else the root of each axis's true inertia over the first one's."""
    if given := config.learning.error_weights:
        return centre.new_tensor(per_axis(given, machine.controller.inputs, "learning.error_weights"))
    inertia = rigid_body(machine.loop(centre).plant, 3e-4 / config.sample_time).mass.diagonal().abs().to(centre)
    return (inertia / inertia[0]).sqrt()
