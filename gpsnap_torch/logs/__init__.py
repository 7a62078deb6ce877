"""Machine logs as they come: text, TwinCAT Scope, MATLAB, NumPy and TDMS files. This layer does not use torch."""

from gpsnap_torch.logs.channels import Channel, Log
from gpsnap_torch.logs.identification import Identification, identify
from gpsnap_torch.logs.layout import LogLayout
from gpsnap_torch.logs.reader import read_log, read_table
from gpsnap_torch.logs.text import read_text
from gpsnap_torch.logs.trial import TrialLog, read_trial

__all__ = [
    "Channel",
    "Identification",
    "Log",
    "LogLayout",
    "TrialLog",
    "identify",
    "read_log",
    "read_table",
    "read_text",
    "read_trial",
]
