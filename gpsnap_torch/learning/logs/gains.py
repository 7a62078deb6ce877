"""The constant gains and the terms of a result, by name."""

import math

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.axis import AxisEstimate
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.cogging import Gravity, Offset, Wave
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.motor import Motor
from gpsnap_torch.terms.term import Own

GAINS = ("velocity", "acceleration", "jerk", "snap", "coulomb", "offset", "position", "gravity")
_NAMES: dict[type, str] = {kind: kind.name for kind in (Gravity, Friction, Backlash, Load, Motor, Coriolis)}
_NAMES[Wave] = "cogging"


def uncertainties(axis: AxisEstimate, unexplained: Tensor, missing: list[str]) -> dict[str, float]:
    """One σ for each of `GAINS`. That of a term which is left out is the size that it could have without showing.

    A term that the moves did not excite can hide behind the others, up to the whole force. One that they did excite
    and that was not kept can hide only in what is `unexplained` `(rows,)`, or in the force that varies with position.
    """
    rows, design = axis.rows, axis.design
    motion, weights = rows.motion, rows.usable / rows.usable.sum()

    def size(signal: Tensor, centred: bool = True) -> float:
        return max((weights @ (signal - centred * (weights @ signal)).square()).sqrt().item(), 1e-30)

    offsets = [rows.columns(block) for block in design.blocks if isinstance(block.term, Offset)]
    load = size(axis.whole[design.of_kind(Offset)] @ torch.cat(offsets)) if offsets else 0.0
    force, left = size(rows.force, False), size(unexplained)
    signals = {term: getattr(motion.smooth, term)[:: motion.block, rows.axis] for term in DERIVATIVES[1:]}
    hidden, acceleration = {term: force / size(signals[term], False) for term in signals}, signals["acceleration"]
    swing = weights @ (acceleration * (rows.x - weights @ rows.x)) / size(rows.x) / size(acceleration)
    mass = abs(axis.gains.get("acceleration", [0.0])[0]) * size(acceleration) * (swing.item() < -0.9)
    load = math.hypot(load, left / 2, mass)  # in a swing, a spring cannot be told from less mass
    hidden |= {"position": load / size(rows.x), "gravity": load / size(rows.x.sin()), "offset": left}
    hidden["coulomb"] = force if "friction" in missing else left
    found = {term: axis.gains.get(term, (0.0, 0.0))[1] or hidden[term] for term in GAINS}
    if "friction" in missing:  # moving one way, friction is a part of the offset
        found["offset"] = math.hypot(found["offset"], axis.gains["offset"][0])
    return found


def terms_of(schedule: Schedule) -> list[list[str]]:
    """For each axis, the names of the terms that give any force."""
    basis, used, names = schedule.drive.basis, schedule.values.ne(0).any(0).tolist(), []
    for forces in schedule.drive.forces:
        own = [c.term for c, acts in zip(basis.columns, used, strict=True) if acts and c.input == forces.axis]
        acting = forces.coefficients.weights.ne(0).any(0).split([len(term.priors()) for term in forces.terms])
        for term, acts in zip(forces.terms, acting, strict=False):
            if acts.any() and (name := term.label if isinstance(term, Own) else _NAMES.get(type(term))):
                own.append(name)
        names.append(list(dict.fromkeys(own)))
    return names


def cogging_of(schedule: Schedule) -> tuple[list[list[float]], list[list[float]]]:
    """Each axis's periods and their amplitudes, strongest first."""
    periods, amplitudes = [], []
    for forces in schedule.drive.forces:
        sizes = torch.median(forces.waves(schedule.positions).abs(), 0).values.cpu().numpy()
        order = [k for k in np.argsort(-sizes) if sizes[k]]
        periods.append([float(forces.of_kind(Wave)[k].period) for k in order])
        amplitudes.append(sizes[order].tolist())
    return periods, amplitudes
