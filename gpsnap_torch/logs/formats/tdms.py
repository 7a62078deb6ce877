"""NI's TDMS files, through npTDMS."""

from typing import Any

import numpy as np

from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.channels.units import TIME, clean_unit, parse_unit, split_label
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.source import Source

_SECOND = np.timedelta64(1, "s")
_NO_DATE = np.datetime64("1904-01-01")  # LabVIEW counts from here, and so do the start times of undated waveforms
_DATED = np.datetime64("1971-01-01")


def recognises(source: Source) -> bool:
    return source.head.startswith(b"TDSm")


def read(source: Source) -> Contents:
    """Channels as `group/channel`. All dated times count from the earliest, so a late channel is seen to be late."""
    budget = Budget(source.path)
    with source.file.open("rb") as stream, source.library("nptdms").TdmsFile.open(stream) as file:
        channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
        if file.file_status.incomplete_final_segment:
            raise EOFError("its last segment is incomplete")
        for channel in channels:
            budget.spend(len(channel))
        arrays = [channel[:] for channel in channels]
    starts = [channel.properties.get("wf_start_time") for channel in channels]
    moments = [*starts, *(array[0] for array in arrays)]
    origin = min((time for time in moments if isinstance(time, np.datetime64) and time > _DATED), default=_NO_DATE)

    def seconds(times: Any) -> Any:
        return (times - np.where(times > _DATED, origin, _NO_DATE)) / _SECOND

    contents, spectra = Contents(), set()
    for channel, values, start in zip(channels, arrays, starts, strict=True):
        name, unit = split_label(channel.name)
        name, properties = f"{channel.group_name}/{name}", channel.properties
        if values.dtype.kind not in "biufcM":
            contents.unreadable[name] = "text"
            continue
        unit = clean_unit(str(properties.get("unit_string", ""))) or unit
        if values.dtype.kind == "M":
            values, unit = seconds(values), "s"
        time = None
        if "wf_increment" in properties:
            first, step = float(properties.get("wf_start_offset", 0)), float(properties["wf_increment"])
            axis, spelled = first + step * np.arange(len(values)), str(properties.get("wf_xunit_string") or "s")
            if known := parse_unit(spelled, TIME):
                time = known.size * axis + (seconds(start) if isinstance(start, np.datetime64) else 0)
            elif parse_unit(spelled, ["frequency"]) and (channel.group_name, first, step, len(axis)) not in spectra:
                spectra.add((channel.group_name, first, step, len(axis)))
                contents.add(f"{channel.group_name}/frequency", axis, unit=spelled)
        contents.add(name, values, time, unit)
    return contents
