"""NumPy's `.npy` and `.npz` files."""

import zipfile
from typing import IO, Any

import numpy as np

from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.nested import Unreadable, flatten
from gpsnap_torch.logs.formats.source import Source


def recognises(source: Source) -> bool:
    zipped = bool(source.members) and all(name.endswith(".npy") for name in source.members)
    return zipped or source.head.startswith(b"\x93NUMPY")


def read(source: Source) -> Contents:
    budget = Budget(source.path)
    if not source.members:
        with source.file.open("rb") as file:
            return flatten(source.path, _array(file, budget))
    arrays = {}
    with zipfile.ZipFile(source.file) as archive:
        for name in source.members:
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = _array(member, budget)
    return flatten(source.path, arrays)


def _array(file: IO[bytes], budget: Budget) -> Any:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unreadable("pickled Python objects, which are never loaded")
    budget.spend_array((*shape, max(1, dtype.itemsize // 8)))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
