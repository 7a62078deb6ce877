"""The force that exported code never exceeds."""

from collections.abc import Sequence

import numpy as np

from gpsnap_torch.axes import per_axis, positive_numbers
from gpsnap_torch.io.exports.follower.state import HUGE
from gpsnap_torch.io.exports.job import Job
from gpsnap_torch.merit.wording import listed

_OF_THE_PEAK = 2.0  # so that moves may be brisker than those of the logs


def force_limit(job: Job, given: float | Sequence[float] | None, single: bool) -> tuple[list[float] | None, str]:
    """For each axis, in the export's unit, or None; and a sentence on where it comes from."""
    units, configured, peak = job.scale.force, job.schedule.drive.force_limit, job.forecast.peak_force
    sizes = np.abs([unit.size for unit in units])
    if given is not None:
        most, origin = np.array(positive_numbers(per_axis(given, len(units), "--force-limit"), "--force-limit")), ""
    elif configured is not None:
        most, origin = configured.cpu().numpy() / sizes, ", the campaign's force_limit"
    elif peak is not None:
        most = np.array([float(f"{limit:.3g}") for limit in _OF_THE_PEAK * np.array(peak) / sizes])
        origin = (
            ", twice the most that the drive or this force reaches on the logged moves; set your own with --force-limit"
        )
    else:
        return None, "The force has no limit; set one with --force-limit."
    most = np.minimum(most, HUGE)
    if single:  # rounded down
        most = np.where((near := most.astype(np.float32)) > most, np.nextafter(near, np.float32(0)), near).astype(float)
    limits = listed([f"{limit:.6g} {unit.name}" for limit, unit in zip(most, units, strict=True)])
    return most.tolist(), f"The force is limited to {limits}{origin}."
