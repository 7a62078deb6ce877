"""Machine logs as they come: text, TwinCAT Scope, MATLAB, NumPy and TDMS files. This layer does not use torch."""

from gpsnap_torch.logs.channels import Channel, Log
from gpsnap_torch.logs.layout import LogLayout
from gpsnap_torch.logs.reader import read_log, read_table
from gpsnap_torch.logs.text import read_text

__all__ = ["Channel", "Log", "LogLayout", "read_log", "read_table", "read_text"]
