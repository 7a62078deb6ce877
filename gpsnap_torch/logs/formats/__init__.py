"""File formats, one a module. To add one, write `recognises(source)` and `read(source)`, and list it below."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.channels.log import Contents
from gpsnap_torch.logs.formats import packed
from gpsnap_torch.logs.formats.source import Source

_FORMATS = {  # the first that recognises a file reads it; each is imported when its turn comes
    "MATLAB": "matlab",
    "NumPy": "numpy_arrays",
    "TDMS": "tdms",
    "MDF": "mdf",
    "Excel": "excel",
    "UFF": "uff",
    "unread": "unread",
    "TwinCAT": "twincat",
    "LabVIEW": "labview",
    "CODESYS": "codesys",
    "text": "delimited",
}
_IDLE = dict.fromkeys(["MATLAB", "NumPy", "TDMS", "MDF", "UFF"], ("encoding", "decimal")) | {"Excel": ("encoding",)}


def read_file(path: Path, encoding: str | None, decimal: str | None, time_unit: str | None) -> Contents:
    """What a file holds, whatever its format. Any failure is an `InputError`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: expected '.' or ',' as the decimal mark, got {decimal!r}.")
    kind = "compressed"
    try:
        with ExitStack() as stack, _quiet():
            source = Source(path, packed.unpack(path, stack), encoding, decimal, time_unit)
            modules = ((name, import_module(f"{__name__}.{module}")) for name, module in _FORMATS.items())
            kind, module = next((name, module) for name, module in modules if module.recognises(source))
            contents = module.read(source)
            given = {"encoding": encoding, "decimal": decimal}
            contents.idle = [option for option in _IDLE.get(kind, ()) if given[option]]
            return contents
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: the content does not fit in memory; export a shorter part.") from None
    except Exception as error:  # the libraries report damage with errors of every type
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: this {kind} file is damaged or cut short ({reason}); save it again.") from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep the libraries' own remarks off the console, since a refusal is one message."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        logging.disable(level)
