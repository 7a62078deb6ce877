"""The units of a schedule, which may have no configuration to state them, and even no basis."""

from gpsnap_torch.errors import InputError
from gpsnap_torch.merit.units import Units
from gpsnap_torch.motion import Basis
from gpsnap_torch.schedule.schedule import Schedule


def units_of(schedule: Schedule) -> Units:
    """As far as its names tell."""
    basis = _basis(schedule)
    return Units.guess(basis.axes if basis else ["x"], schedule.variables)


def parameter_units(schedule: Schedule, units: Units) -> dict[str, str]:
    """By name, with "" where the unit is unknown."""
    basis = _basis(schedule)
    return dict.fromkeys(schedule.names, "") | (units.parameters(basis) if basis else {})


def _basis(schedule: Schedule) -> Basis | None:
    try:
        return schedule.drive.basis
    except InputError:
        return None
