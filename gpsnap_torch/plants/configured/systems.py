"""Systems from the tables of a configuration."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from gpsnap_torch.config import systems as tables
from gpsnap_torch.config.forms import LinearSystem
from gpsnap_torch.errors import InputError, about, suggest
from gpsnap_torch.logs import read_table
from gpsnap_torch.plants import Gantry, ModalPlant, free_free_beam, paper_beam, tabulated_shapes
from gpsnap_torch.plants.configured.response import read_response
from gpsnap_torch.plants.modal import Plant
from gpsnap_torch.systems import StateSpace, from_coefficients, from_zeros_poles
from gpsnap_torch.systems.fitting import fit_measured
from gpsnap_torch.tensors import as_tensor

_BUILT_IN: dict[str, Callable[..., Any]] = {"paper_beam": paper_beam, "beam": free_free_beam, "gantry": Gantry}


def build_plant(table: tables.Structure, variables: Sequence[str], sample_time: float) -> Plant:
    """The sampled system, with its delay, as a function of position."""
    if table.form == "mass":
        plant: Plant = _modal(table, variables)
    elif table.form == "builtin":
        plant = _built_in(table, len(variables))
    else:
        measured = table.frequency_response
        system = _fitted(measured, sample_time) if measured else linear_system(table, sample_time)

        def plant(positions: Tensor) -> StateSpace:
            return system.to(positions.device)

    return lambda positions: plant(positions).discretize(sample_time, table.discretization).delay(table.delay_samples)


def linear_system(table: LinearSystem, sample_time: float) -> StateSpace:
    step = sample_time if table.discrete else None
    if table.numerator and table.denominator:
        return from_coefficients(table.numerator, table.denominator, step)
    if table.poles is not None and table.gain is not None:
        zeros, poles = ([complex(*root) for root in roots] for roots in (table.zeros, table.poles))
        return from_zeros_poles(zeros, poles, table.gain, step)
    A, B, C, D = (getattr(table, name) for name in "ABCD")
    return StateSpace(A, B, C, D, step)


def _built_in(table: tables.Structure, variables: int) -> Plant:
    build = _BUILT_IN[str(table.builtin)]
    known = inspect.signature(build).parameters
    for key, value in table.properties.items():
        if key not in known:
            raise InputError(
                f"{table.builtin} has no property {key!r}; {suggest(key, known) if known else 'it is fixed.'}"
            )
        if not isinstance(value, int if key == "modes" else int | float) and (
            table.builtin == "gantry" or key not in ("actuators", "damping")
        ):
            raise InputError(f"properties.{key}: expected a single {'whole ' * (key == 'modes')}number, got {value}.")
    needed = 2 if table.builtin == "gantry" else 1
    if variables != needed:
        raise InputError(f"{table.builtin} needs {needed} scheduling variable(s) in [positions], got {variables}.")
    return build(**table.properties)


def _modal(table: tables.Structure, variables: Sequence[str]) -> ModalPlant:
    mass = as_tensor(table.mass or [], "mass")
    mass = mass.flatten().diag() if mass.shape[1] == 1 else mass  # a flat list is a diagonal
    if mass.shape[0] != mass.shape[1] or mass.diagonal().min() <= 0:
        raise InputError(f"mass: expected a positive number or a square matrix, got {table.mass}.")
    outputs = [mode.output or [mode.residue or 0.0] for mode in table.modes]
    inputs = [mode.input or [1.0] for mode in table.modes]
    if any(len(shape) != len(mass) for shape in outputs + inputs):
        raise InputError(f"modes: with {len(mass)} axes, each needs `output` and `input` with one entry per axis.")
    nodes = read_table(table.shapes) if table.shapes else None

    def over_position(shapes: Sequence[Sequence[float | str]]) -> Callable[[Tensor], Tensor]:
        """To `(..., modes, axes)`. Text names a column of the table of shapes."""
        entries = [entry for shape in shapes for entry in shape]
        if not any(isinstance(entry, str) for entry in entries):
            return lambda rho: as_tensor(entries, "modes", rho).reshape(-1, len(mass))
        if nodes is None:
            raise InputError("modes: a shape names a column, so `shapes` must name the file that holds it.")
        places = np.stack([nodes[name].si() for name in variables], -1)
        columns = [nodes[entry].values if isinstance(entry, str) else np.full(len(places), entry) for entry in entries]
        return tabulated_shapes(places, np.stack(columns, -1).reshape(len(places), -1, len(mass)))

    c, b = over_position(outputs), over_position(inputs)
    hertz, damping = ([getattr(mode, key) for mode in table.modes] for key in ("frequency", "damping"))
    return ModalPlant(mass, hertz, damping, lambda rho: c(rho).mT, b, len(variables))


def _fitted(table: tables.FrequencyResponse, sample_time: float) -> StateSpace:
    data = read_response(table, sample_time)
    with about(table.file):
        return fit_measured(data, sample_time)[0]
