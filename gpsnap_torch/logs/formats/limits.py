"""How large a file may be. Each limit is checked before the work that it guards."""

import stat
from pathlib import Path

from gpsnap_torch.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_SAMPLES = 10_000_000
MAX_CHANNELS = 4096
MAX_VALUES = 100_000_000


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes (default: all) of a regular file within the size limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a directory; name a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or device; save its content to a file first.")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: the file is {status.st_size / 2**20:,.0f} MiB, over the limit of "
                f"{MAX_FILE_BYTES // 2**20} MiB; export a shorter part or fewer channels."
            )
        with path.open("rb") as file:
            return file.read(count)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path and its permissions.") from None


class Budget:
    """Counts what one file holds, and refuses it as soon as a limit is passed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels = 0
        self.values = 0

    def spend(self, samples: int, channels: int = 1) -> None:
        self.channels += channels
        self.values += samples * channels
        for count, limit, what in (
            (samples, MAX_SAMPLES, "samples per channel"),
            (self.channels, MAX_CHANNELS, "channels"),
            (self.values, MAX_VALUES, "values in all"),
        ):
            if count > limit:
                raise InputError(
                    f"{self.path}: the file holds more than the limit of {limit:,} {what}; "
                    "export a shorter part or fewer channels."
                )
