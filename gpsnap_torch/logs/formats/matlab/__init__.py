"""MATLAB files of every version, and other HDF5 files."""

from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.formats.matlab import classic, hdf5, objects
from gpsnap_torch.logs.formats.nested import flatten
from gpsnap_torch.logs.formats.source import Source


def recognises(source: Source) -> bool:
    version_4 = ".mat" in source.path.name.lower() and b"\0" in source.head[:4]  # it has no signature
    return _is_hdf5(source) or source.head[124:128] in classic.MARKS or version_4


def read(source: Source) -> Contents:
    """Plain variables come from SciPy or h5py. Those that hold an object are then read again by mat-io."""
    variables = hdf5.load(source) if _is_hdf5(source) else classic.load(source)
    return flatten(source.path, objects.opened(source, variables))


def _is_hdf5(source: Source) -> bool:
    return source.head.startswith((b"MATLAB 7.3 MAT", b"\x89HDF")) or source.head[512:516] == b"\x89HDF"
