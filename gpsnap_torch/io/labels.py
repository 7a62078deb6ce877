"""What to call the parts of a schedule, which may have no configuration to state units, and even no basis."""

from dataclasses import replace

from gpsnap_torch.errors import InputError
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.schedule import Schedule
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.surface import Surface


def units_of(schedule: Schedule, given: Units | None = None) -> Units:
    """The `given` ones, or those that were saved with it, or else what its names tell. Its force keeps its own."""
    if forecast := schedule.forecast:
        logged = zip(forecast.units.axes, forecast.force_units, strict=False)
        forces = {**forecast.units.forces, **{axis: unit for axis, unit in logged if unit}}
        return replace(given or forecast.units, forces=forces)
    if given:
        return given
    drive = drive_of(schedule)
    along = (
        [None if axis.variable is None else schedule.variables[axis.variable] for axis in drive.forces] if drive else []
    )
    return Units.guess(drive.basis.axes if drive else ["x"], schedule.variables, along=along)


def parameter_units(schedule: Schedule, units: Units) -> dict[str, str]:
    """By name, with "" where the unit is unknown."""
    drive = drive_of(schedule)
    return dict.fromkeys(schedule.names, "") | (units.parameters(drive.basis) if drive else {})


def was_visited(schedule: Schedule) -> bool:
    """Whether its `positions` are places where trials ran, and not the nodes of a fit to tours or logs."""
    drive = drive_of(schedule)
    return not (drive and drive.forces)


def on_host(forces: AxisForces) -> AxisForces:
    """The same on the CPU and without gradients, for drawing and writing."""
    features, weights = forces.coefficients.features, forces.coefficients.weights.detach().cpu()
    return replace(forces, coefficients=Surface(replace(features, bounds=features.bounds.cpu()), weights))


def drive_of(schedule: Schedule) -> Drive | None:
    """None for a schedule that was fitted without a basis."""
    try:
        return schedule.drive
    except InputError:
        return None
