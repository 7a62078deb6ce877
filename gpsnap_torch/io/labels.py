"""What to call the parts of a schedule, which may have no configuration to state units, and even no basis."""

from dataclasses import replace

from gpsnap_torch.errors import InputError
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.schedule import Schedule


def units_of(schedule: Schedule, given: Units | None = None) -> Units:
    """The `given` ones, or those that were saved with it, or else what its names tell. Its force keeps its own."""
    if forecast := schedule.forecast:
        logged = zip(forecast.units.axes, forecast.force_units, strict=False)
        return replace(given or forecast.units, forces={axis: unit for axis, unit in logged if unit})
    if given:
        return given
    drive = _drive(schedule)
    along = (
        [None if axis.variable is None else schedule.variables[axis.variable] for axis in drive.forces] if drive else []
    )
    return Units.guess(drive.basis.axes if drive else ["x"], schedule.variables, along=along)


def parameter_units(schedule: Schedule, units: Units) -> dict[str, str]:
    """By name, with "" where the unit is unknown."""
    drive = _drive(schedule)
    return dict.fromkeys(schedule.names, "") | (units.parameters(drive.basis) if drive else {})


def was_visited(schedule: Schedule) -> bool:
    """Whether its `positions` are places where trials ran, and not the nodes of a fit to tours or logs."""
    drive = _drive(schedule)
    return not (drive and drive.forces)


def _drive(schedule: Schedule) -> Drive | None:
    try:
        return schedule.drive
    except InputError:
        return None
