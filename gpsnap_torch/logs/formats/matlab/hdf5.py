"""MAT files of version 7.3, and other HDF5 files, through h5py."""

from typing import Any

import numpy as np

from gpsnap_torch.logs.channels.units import clean_unit
from gpsnap_torch.logs.formats.limits import Budget
from gpsnap_torch.logs.formats.matlab.objects import Sealed
from gpsnap_torch.logs.formats.nested import Series
from gpsnap_torch.logs.formats.source import Source


def load(source: Source) -> dict[str, Any]:
    h5py = source.library("h5py")
    stored, loaded = Budget(source.path), Budget(source.path)  # references can lead to one array many times

    def count(_: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape:
            stored.spend_array(node.shape, channels=False)
            stored.spend_binary(node.size * node.dtype.itemsize)

    def plain(node: Any) -> Any:
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in node.attrs:
            return Sealed(f"a {kind}")
        if isinstance(node, h5py.Group):
            own = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
            fields = {key: plain(node[key]) for key in own}
            # A struct array is stored by field, as references that lack the class which a cell array has.
            bare = [key for key in own if isinstance(node[key], h5py.Dataset) and "MATLAB_class" not in node[key].attrs]
            if own and bare == own and all(isinstance(field, list) for field in fields.values()):
                return [dict(zip(own, items, strict=True)) for items in zip(*fields.values(), strict=True)]
            return fields
        if node.attrs.get("MATLAB_empty") or not node.shape:
            return None
        if kind == "char":
            return node[:1024].astype("<u2").tobytes().decode("utf-16-le", "replace")
        loaded.spend_array(node.shape)
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[reference]) for reference in node[()].flat]
        array = node[()].T
        array = array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
        unit = _unit(node.attrs)
        return Series(array, None, unit) if unit and not array.dtype.names else array

    with h5py.File(source.file, "r") as file:
        file.visititems(count)
        return plain(file)


def _unit(attributes: Any) -> str | None:
    """An attribute `unit` or `units`, in any letter case and any of the ways in which HDF5 stores a text."""
    for key in attributes:
        if key.lower() in ("unit", "units") and len(texts := np.ravel(attributes[key])) == 1:
            if isinstance(text := texts[0], bytes):
                try:
                    text = text.decode()
                except UnicodeDecodeError:
                    text = text.decode("latin-1")
            return clean_unit(text) if isinstance(text, str) else None
    return None
