"""Formats that are known but not read, each with the way to export its data."""

import re
from typing import NoReturn

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.formats.source import Source

_CSV = "export the data as CSV"
_ROS = "export the topics as CSV, for example from PlotJuggler"
_UNPACK = "unpack it, and name the log in it"
_BY_SUFFIX = {  # for a file that is not plain text
    ".svd .svdx .tcscopex .sv2": ("a TwinCAT Scope project or recording", "export it from Scope View as CSV"),
    ".ttrec .ttrecx .ttcfgx": ("a TIA Portal trace", "export the measurement with the file type CSV"),
    ".trace": ("a CODESYS trace in XML", "save the trace with the file type 'Trace dump (*.trace.csv)'"),
    ".tbs .dbf": ("a Logix or FactoryTalk trend log", "save the trend log with the file type CSV"),
    ".mldatx": ("a Simulink Data Inspector session", "export the run to a MAT file or to Excel"),
    ".dxd .dxz .d7d .d7z": ("a Dewesoft recording", "export it as MATLAB, UFF, MDF or CSV"),
    ".tdm .tdx": ("an NI TDM file", "save it as TDMS"),
    ".wfm .isf .trc": ("an oscilloscope's waveform", "save the waveform as CSV"),
    ".xlsb .ods .numbers": ("a workbook in another format than .xlsx", "save it as .xlsx or CSV"),
}
_BY_CONTENT = {
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook, or one with a password", "save it as .xlsx or CSV, without a password"),
    rb"TDSh": ("the index of a TDMS file", "name the .tdms file beside it"),
    rb"#ROSBAG V": ("a ROS bag", _ROS),
    rb"\x89MCAP": ("an MCAP recording", _ROS),
    rb"SQLite format 3\0": ("an SQLite database, such as a ROS 2 bag", _CSV),
    rb"PAR1[\0-\x1f]": ("a Parquet file", _CSV),
    rb"ARROW1\0": ("an Arrow or Feather file", _CSV),
    rb"\x80[\x02-\x05]": ("a Python pickle", "save the arrays with numpy.savez"),
    rb"RIFF....WAVE": ("a WAV file", _CSV),
    rb"%PDF-|\x89PNG|\xff\xd8\xff": ("a document or picture", _CSV),
    rb"PK\x03\x04": ("a zip archive of several files", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x1f\x8b|.{257}ustar[\0 ]": ("an archive", _UNPACK),
}
_BY_ENDS = {  # the first and last line of a text file; a table may well have such a preamble
    r"\s*<.*>\s*": ("an XML or HTML file", _CSV),
    r"\s*[{\[].*[}\]]\s*": ("a JSON file", _CSV),
}


def recognises(source: Source) -> bool:
    return _describe(source) is not None


def read(source: Source) -> NoReturn:
    raise InputError("{}: this is {}, which is not read; {}.".format(source.path, *_describe(source) or ()))


def _describe(source: Source) -> tuple[str, str] | None:
    found = [entry for start, entry in _BY_CONTENT.items() if re.match(start, source.head, re.DOTALL)]
    named = [entry for suffixes, entry in _BY_SUFFIX.items() if source.path.suffix.lower() in suffixes.split()]
    if not found and not (named and b"\0" in source.head):
        ends = source.text.lines[0][:100] + source.text.lines[-1][-100:]
        found = [entry for form, entry in _BY_ENDS.items() if re.fullmatch(form, ends)]
        return (named or found)[0] if found else None
    return (named or found)[0]
