"""The one place where text files are decoded."""

import codecs
import re
from os import PathLike
from pathlib import Path

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs.formats.limits import read_bytes

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"]
_WESTERN_RUN = re.compile("[À-ÿŒœŠšŽžµ°²³±·×§©®€£–—‘’“”„…\xa0]{1,2}")
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")  # as "surrogateescape" marks them
_SAMPLE_BYTES = 2**16


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, with `\\n` line ends and without a byte-order mark or closing Ctrl-Z.

    A byte-order mark decides the encoding, then `encoding`. Otherwise UTF-16, UTF-8 and the Windows code pages
    are tried. These code pages agree on digits and separators, so a wrong guess can garble a name but no number.
    """
    return decode(Path(path), read_bytes(Path(path)), encoding)


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """The same for bytes that came from `path`."""
    codec = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _wide_codec(data))
    if codec is None:
        text = _decode_narrow(path, data)
    else:
        if codec.startswith("utf-16") and len(data) % 2:
            data = data.removesuffix(b"\x1a")
        text = _decode(path, data, codec)
    text = text.lstrip("\ufeff").rstrip("\0")
    if "\0" in text:
        raise _not_text(path)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    before, mark, after = text.partition("\x1a")
    return before if mark and not after.strip("\x1a\n ") else text


def _wide_codec(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    head = data[:_SAMPLE_BYTES].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(path: Path, data: bytes, codec: str) -> str:
    try:
        return data.decode(codec)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {codec} text; give the right encoding or save the file as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{path}: unknown encoding {codec!r}; use a name such as 'utf-8' or 'cp1252'.") from None


def _decode_narrow(path: Path, data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in data.rstrip(b"\0"):
            raise _not_text(path) from None
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    if _is_patched_utf8(sample):
        return _STRAY_BYTES.sub(_as_western, data.decode("utf-8", "surrogateescape"))
    # Statistical detection needs words. A lone µ or ü among ASCII gives it none, and is Western nearly always.
    runs = re.findall(r"[^\x00-\x7f]+", sample.decode("cp1252", "replace"))
    if all(_WESTERN_RUN.fullmatch(run) for run in runs):
        return _decode(path, data, "cp1252")

    from charset_normalizer import from_bytes

    guess = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return _decode(path, data, guess.encoding if guess else "cp1252")


def _is_patched_utf8(sample: bytes) -> bool:
    """Whether this is UTF-8 but for a few lone bytes, as when an older editor has added a remark."""
    text = sample.decode("utf-8", "surrogateescape")
    strays = _STRAY_BYTES.findall(text)
    sound = sum(not character.isascii() for character in _STRAY_BYTES.sub("", text))
    return sound >= len(strays) and all(len(stray) == 1 for stray in strays)


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _not_text(path: Path) -> InputError:
    return InputError(f"{path}: the file is binary or damaged where text is expected; save it as UTF-8 text.")
