"""ASAM MDF files of versions 3 and 4, through asammdf."""

import gc
import mmap
import re
import struct
import sys
from types import ModuleType
from typing import IO, Any

import numpy as np

from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.channels.units import clean_unit
from gpsnap_torch.logs.formats.limits import Budget, inflated
from gpsnap_torch.logs.formats.source import Source

_PACKED_BLOCK = struct.Struct("<26xB5xQQ")  # of a DZ block: the method, and the sizes unpacked and packed
_DEFLATE = (0, 1)
_TIME = 1  # the kind of a master channel


def recognises(source: Source) -> bool:
    return re.match(rb"(MDF     |UnFinMF )[234]\.", source.head) is not None


def read(source: Source) -> Contents:
    """Physical values with the time of their group. Invalid samples are NaN."""
    _check_packed_blocks(source)
    budget, contents = Budget(source.path), Contents()
    with source.file.open("rb") as stream, _open(source.library("asammdf"), stream) as file:
        groups = {number: group for number, group in enumerate(file.groups) if group.channel_group.cycles_nr}
        for group in groups.values():
            budget.spend(group.channel_group.cycles_nr, len(group.channels))
        for number, group in groups.items():
            master = file.masters_db.get(number)
            timed = master is not None and getattr(group.channels[master], "sync_type", _TIME) == _TIME
            wanted = [(None, number, index) for index in range(len(group.channels)) if index != master or not timed]
            signals = file.select(wanted, copy_master=False, ignore_value2text_conversions=True) if wanted else []
            time = np.array(signals[0].timestamps, dtype=np.float64) if timed and signals else None
            for signal in signals:
                if len(signal) != group.channel_group.cycles_nr:
                    raise EOFError(f"{signal.name!r} has {len(signal)} of its {group.channel_group.cycles_nr} samples")
                _add(contents, signal, time)
    return contents


def _open(asammdf: ModuleType, stream: IO[bytes]) -> Any:
    """The library prints a traceback when it discards a file that it failed to open, so that is done here, unheard."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return asammdf.MDF(stream, process_bus_logging=False)
        except Exception as error:
            reason = str(error).replace(repr(stream), "the file")
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(reason)


def _add(contents: Contents, signal: Any, time: Any) -> None:
    values = signal.samples
    if values.ndim != 1 or values.dtype.kind not in "biufc":
        contents.unreadable[signal.name] = "text, or an array or structure in each sample"
        return
    if signal.invalidation_bits is not None:
        values = np.where(np.asarray(signal.invalidation_bits), np.nan, values)
    contents.add(signal.name, values, time, clean_unit(signal.unit))


def _check_packed_blocks(source: Source) -> None:
    """Count what the compressed blocks unpack to, since the library unpacks each whole, some as it opens the file."""
    budget = Budget(source.path)
    with source.file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = 0
        while (start := content.find(b"##DZ\0\0\0\0", start + 1)) > 0:
            stream.seek(start)
            method, stated, size = _PACKED_BLOCK.unpack(stream.read(_PACKED_BLOCK.size))
            if method not in _DEFLATE:
                budget.spend_binary(stated)
            elif sum(map(len, inflated(stream, size, budget))) != stated:
                raise ValueError("a compressed block is not of its stated size")
