"""Schedules whose cogging, friction and loop are made up, so that an export can be checked without learning."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from gpsnap_torch import Basis, Schedule, plan_move
from gpsnap_torch.motion.reference import DERIVATIVES, Reference
from gpsnap_torch.terms.backlash import Backlash
from gpsnap_torch.terms.cogging import Gravity, Offset, Wave
from gpsnap_torch.terms.coriolis import Coriolis
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.load import Load
from gpsnap_torch.terms.motor import Motor
from gpsnap_torch.terms.stops import Stops
from gpsnap_torch.terms.surface import Features, Surface, degrees_up_to
from gpsnap_torch.terms.train import ANYWHERE

AWKWARD = ['*/ #error "x" /*', "=1+1;µ??/\n\\", "*) {x} (* '\n;;\n"]


@pytest.fixture(scope="session")
def awkward():
    """Names that would end a comment, start a pragma, or run in a spreadsheet."""
    return AWKWARD


@pytest.fixture(scope="session")
def two_axes():
    """Two axes with every kind of force. The first travels 0.1 m at 1 km from the origin; a payload varies too.

    Returns the schedule, and moves to and fro, with a creep and a short step back, that fit its typical move's limits.
    """
    rng, bounds = np.random.default_rng(0), np.array([[1000.0, 1000.1], [0.0, 5.0]])
    unit = np.stack(np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 3)), -1).reshape(-1, 2)
    basis = Basis(["acceleration", "snap", "coulomb"], axes=AWKWARD[1:], structure={"acceleration": "diagonal"})
    sizes = [10, 4, 1e-3, 3e-4, -2e-4, 5e-4, 1, 2]
    values = sizes * (1 + 0.3 * np.sin(unit @ rng.uniform([[1.5], [0.2]], [[3], [0.5]], (2, len(sizes)))))
    limits = 0.25, 6, 400, 5e4, 1e-3
    schedule = Schedule.fit(
        bounds[:, 0] + unit * np.ptp(bounds, axis=1),
        values,
        variables=AWKWARD[:2],
        basis=basis,
        reference=plan_move([0.03, 0.03], *limits),
    )
    features, forces = Features(torch.from_numpy(bounds), degrees_up_to(40, [40, 1])), []
    friction = Friction((2e-7, 4e-6, 5e-4), (0.2, 0.5, 0.3), (2e-3, 0.05), (0.002, 0.01))
    first = (friction, Offset(), Wave(0.024), Wave(0.0071), Gravity())
    brief = Stops(1e-6, 1e-3, (0.05, 0.02, 0.01, 0.005), (0.002, 0.01)), Backlash(1e-6, 2.0, (0.003,))
    coupling = 0.6, 5e4, 0.2, 1e-3, 2e-5, 0.05, 0.05, 0.5, 2e3, 50, 1e-3, 1e-3
    rubbing = 0.2, 0.1, 0.1, 0.2, 0.01, 0.3, 2e-5, 5e-3, 3e-3, 0.1
    train = 1e-6, 1.0, ANYWHERE, coupling, rubbing, rubbing, 0.2
    brief += Load(*train), Motor(*train, (2e-3, 1, 0.2, 0.3, 5))
    for axis, (variable, terms) in enumerate(
        [(0, first), (None, (Friction((1e-6,), (1.0,), (0.01,), ()), Coriolis(2), *brief))]
    ):
        groups = np.array([prior.group for term in terms for prior in term.priors()])
        weights = rng.normal(size=(len(features.degrees), len(groups)))
        weights *= np.where(np.isin(groups, ["rate", "timing"]), 1e-3, 1)
        weights[3:, ::2] = 0
        weights[7:] *= 0.01 * (groups == "offset")
        forces.append(AxisForces(axis, variable, terms, Surface(features, torch.from_numpy(weights))))
    drive = replace(schedule.drive, forces=tuple(forces), force_limit=schedule.bounds.new_tensor([70.0, 1e3]))
    schedule._setup = replace(schedule._setup, drive=drive)
    steps = [[0.03, -0.01], [-2e-5, 3e-6], [0.03, 0.02], [-0.01, -0.004]]
    parts = [plan_move(step, *limits, start=0.0, settle=0.01) for step in steps]
    signals = {name: np.vstack([getattr(part, name) for part in parts]) for name in DERIVATIVES}
    signals["position"] += np.repeat(np.cumsum([[0, 0], *steps[:-1]], 0), [len(part.time) for part in parts], 0)
    return schedule, Reference(**signals, sample_time=1e-3)


@pytest.fixture(scope="session")
def short(two_axes):
    """The first of those axes with fewer numbers, since blark takes a second over each thousand characters."""
    whole, move = two_axes
    basis, forces = Basis(["snap", "coulomb"], axes=AWKWARD[2:]), whole.drive.forces[0]
    typical, weights = whole.drive.reference.select([0]), forces.coefficients.weights.round(decimals=3)[:, :-8]
    schedule = Schedule.fit(
        whole.positions, whole.values[:, [2, 6]], variables=AWKWARD[:2], basis=basis, reference=typical
    )
    weights[1:, :-7], weights[1:, -6:], weights[20:] = 0, 0, 0
    forces = replace(forces, terms=forces.terms[:3], coefficients=replace(forces.coefficients, weights=weights))
    drive = replace(schedule.drive, forces=(forces,), force_limit=schedule.bounds.new_tensor([40.0]))
    schedule._setup = replace(schedule._setup, drive=drive)
    return schedule, move.select([0])
