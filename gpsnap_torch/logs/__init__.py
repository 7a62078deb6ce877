"""Machine logs as they come: their formats, their channels, and the trial within one. This layer does not use torch."""

from gpsnap_torch.logs.alignment.trial import TrialLog, read_trial
from gpsnap_torch.logs.channels.layout import LogLayout
from gpsnap_torch.logs.channels.log import Channel, Log
from gpsnap_torch.logs.formats.text.decoding import read_text
from gpsnap_torch.logs.reader import read_log, read_table
from gpsnap_torch.logs.rigid.identify import Identification, identify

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
