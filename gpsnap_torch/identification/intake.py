"""From files to runs that can be learned from, each with its loop."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.identification import faults
from gpsnap_torch.identification.loops import ClosedRun, close_loops
from gpsnap_torch.identification.reading import Layout, Source, read_runs
from gpsnap_torch.identification.runs import NEARLY, Run
from gpsnap_torch.identification.upsets import without_upsets
from gpsnap_torch.merit.wording import counted, number


def take_in(sources: Sequence[Source], layout: Layout, notes: list[str]) -> list[ClosedRun]:
    """Read, check and align the logs, in order. What was assumed or mended is appended to `notes`."""
    runs = [run for k, source in enumerate(sources) for run in _checked(read_runs(source, layout, notes, k + 1), notes)]
    if len({run.force.shape[1] for run in runs}) > 1:
        raise InputError("the logs have different numbers of axes; name the same channels in each.")
    if len({tuple(run.variable_units) for run in runs}) > 1:
        raise InputError("the logs have a --variable in different units; export it in the same unit in each.")
    shortest = min(run.step for run in runs)
    step = layout.sample_time or next(run.step for run in reversed(runs) if NEARLY * run.step < shortest)
    closed = close_loops([reduce(without_upsets, _moving(run), run.at_rate(step)) for run in runs], notes)
    for run, entry in zip(runs, closed, strict=True):
        for axis, shift in enumerate(np.median(run.error, 0) - np.median(entry.run.error, 0)):
            if abs(shift) > 3 * run.error[:, axis].std() > 0:
                notes.append(
                    f"{run.path.name}: {run.channels['reference'][axis]!r} is offset by {number(shift)}, which the "
                    "controller does not see. The schedule is over the measured position."
                )
        for drive in entry.drives:
            names = {role: channels[drive.axis] for role, channels in entry.run.channels.items()}
            for role, late in drive.late.items():
                samples = counted(round(abs(late)), "sample") if late.is_integer() else f"{number(abs(late))} samples"
                if role in names:
                    notes.append(
                        f"{entry.run.path.name}: {names[role]!r} is {samples} {'behind' if late > 0 else 'ahead of'} "
                        f"{names['position']!r}, and was moved to where the controller saw it."
                    )
    return closed


def _moving(run: Run) -> list[int]:
    return [axis for axis in range(run.force.shape[1]) if faults.moves(run, axis)]


def _checked(runs: list[Run], notes: list[str]) -> list[Run]:
    """The stretches of one log in which an axis moves. The longest comes last, to be judged by."""
    kept = []
    for run in runs:
        axes = range(run.force.shape[1])
        for axis in axes:
            faults.check_channels(run, axis)
        if _moving(run):
            for axis in axes:
                run = faults.without_saturation(run, axis, notes)
            kept.append(run)
    if not kept:
        faults.no_motion(runs[0])
    return sorted(kept, key=lambda run: len(run.known))
