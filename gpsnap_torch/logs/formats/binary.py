"""MATLAB, NumPy and TDMS files. Their libraries are imported on first use, and sizes are checked before loading."""

import importlib
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Channel, Log
from gpsnap_torch.logs.channels.units import TIME, clean_unit, parse_unit, split_label
from gpsnap_torch.logs.formats.limits import Budget, read_bytes
from gpsnap_torch.logs.formats.nested import Unreadable, log_from_tree, spend_array

_MATLAB_OBJECT = Unreadable("a MATLAB object (such as a timeseries or table) that only MATLAB can open")


def read_binary(path: Path) -> Log | None:
    """The channels of a file in one of the binary formats, known by its first bytes; None for any other file."""
    head = read_bytes(path, 128)
    formats: list[tuple[bool, str, Callable[[Path], Log]]] = [
        (head.startswith((b"MATLAB 7.3 MAT", b"\x89HDF")), "MATLAB v7.3", _read_hdf5),
        (head[124:] in (b"\0\1IM", b"\1\0MI"), "MATLAB", _read_matlab),
        (head.startswith(b"\x93NUMPY"), "NumPy", _read_npy),
        (head.startswith(b"PK\3\4"), "NumPy", _read_npz),
        (head.startswith(b"TDSm"), "TDMS", _read_tdms),
        (path.suffix.lower() == ".mat" and b"\0" in head[:4], "MATLAB", _read_matlab),  # v4 has no signature
    ]
    for matches, kind, reader in formats:
        if matches:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return reader(path)
            except InputError:
                raise
            except Exception as error:  # these libraries report damage with errors of every type
                reason = " ".join(str(error).split())[:200] or type(error).__name__
                raise InputError(
                    f"{path}: this {kind} file is damaged or cut short ({reason}); save it again."
                ) from error
    return None


def _import_extra(path: Path, name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'{path}: reading this format needs {name}; install it with: pip install ".[logs]"') from None


def _read_matlab(path: Path) -> Log:
    from scipy.io import loadmat, matlab, whosmat

    def plain(node: Any) -> Any:
        if isinstance(node, matlab.MatlabOpaque):
            return _MATLAB_OBJECT
        if isinstance(node, matlab.mat_struct):
            return {key: plain(getattr(node, key)) for key in node._fieldnames}
        if isinstance(node, np.ndarray) and node.dtype == object:
            return [plain(item) for item in node.flat]
        return node

    budget = Budget(path)
    with path.open("rb") as file:
        try:
            listing = whosmat(file)
        except TypeError:  # it cannot list a file that holds an object
            listing = []
        for name, shape, _ in listing:
            if not name.startswith("__"):
                spend_array(budget, shape)
        file.seek(0)
        variables = loadmat(file, squeeze_me=True, struct_as_record=False)
    return log_from_tree(path, {name: plain(node) for name, node in variables.items() if not name.startswith("__")})


def _read_hdf5(path: Path) -> Log:
    h5py = _import_extra(path, "h5py")
    budget = Budget(path)

    def plain(node: Any) -> Any:
        if "MATLAB_object_decode" in node.attrs:
            return _MATLAB_OBJECT
        if isinstance(node, h5py.Group):
            own = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
            fields = {key: plain(node[key]) for key in own}
            # A struct array is stored by field, as references that lack the class which a cell array has.
            if own and all(isinstance(fields[key], list) and "MATLAB_class" not in node[key].attrs for key in own):
                return [dict(zip(own, items, strict=True)) for items in zip(*fields.values(), strict=True)]
            return fields
        if node.attrs.get("MATLAB_empty") or not node.shape:
            return None
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return node[:1024].astype("<u2").tobytes().decode("utf-16-le", "replace")
        spend_array(budget, node.shape)
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[reference]) for reference in node[()].flat]
        array = node[()].T
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array

    with h5py.File(path, "r") as file:
        return log_from_tree(path, plain(file))


def _read_npy(path: Path) -> Log:
    with path.open("rb") as file:
        return log_from_tree(path, _numpy_array(file, Budget(path)))


def _read_npz(path: Path) -> Log:
    budget, arrays = Budget(path), {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                raise InputError(f"{path}: this is a workbook or zip archive; unpack it, or save the sheet as CSV.")
            with archive.open(name) as file:
                arrays[name.removesuffix(".npy")] = _numpy_array(file, budget)
    return log_from_tree(path, arrays)


def _numpy_array(file: IO[bytes], budget: Budget) -> Any:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unreadable("pickled Python objects, which are never loaded")
    spend_array(budget, (*shape, max(1, dtype.itemsize // 8)))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_tdms(path: Path) -> Log:
    nptdms = _import_extra(path, "nptdms")
    budget, channels = Budget(path), []
    with path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        sources = [source for group in file.groups() for source in group.channels() if len(source)]
        if file.file_status.incomplete_final_segment:
            raise EOFError("its last segment is incomplete")
        for source in sources:
            budget.spend(len(source))
        for source in sources:
            name, unit = split_label(source.name)
            unit = clean_unit(str(source.properties.get("unit_string", ""))) or unit
            values = source[:]
            if values.dtype.kind == "M":
                values, unit = (values - values[0]) / np.timedelta64(1, "s"), "s"
            if values.dtype.kind in "biuf":
                time = _waveform_time(source.properties, len(values))
                channels.append(Channel(f"{source.group_name}/{name}", values.astype(np.float64), time, unit))
    return Log(path, channels)


def _waveform_time(properties: dict[str, Any], count: int) -> Any:
    unit = parse_unit(str(properties.get("wf_xunit_string") or "s"), TIME)
    if unit is None or "wf_increment" not in properties:
        return None
    return unit.size * (
        float(properties.get("wf_start_offset", 0)) + float(properties["wf_increment"]) * np.arange(count)
    )
