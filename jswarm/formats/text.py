"""Reading a text file however an editor saved it."""

import codecs
import os
import re
from typing import IO

LARGEST_FILE = 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Web pages and word processors leave these behind. The surrogate is Latin-1's non-breaking space.
_SPACES = "\xa0\udca0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_INVISIBLE = "\ufeff\u200b\u2060"
_PLAIN = str.maketrans(_SPACES, " " * len(_SPACES), _INVISIBLE)


def read_text(source: str | os.PathLike | IO) -> str:
    """The text of a path or an open file, with plain newlines and plain spaces.

    Bytes that are not UTF-8 become surrogates: harmless in a comment, and found by `is_garbled`
    anywhere else, as their code page cannot be known.
    """
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read_text(file)
    # The bytes under a text file are read, as the encoding that it was opened with is a guess.
    data = getattr(source, "buffer", source).read(LARGEST_FILE + 1)
    if len(data) > LARGEST_FILE:
        raise ValueError(f"the file is larger than the limit of {LARGEST_FILE // 2**20} MB")
    return normalized(data if isinstance(data, str) else decoded(data))


def normalized(text: str) -> str:
    """`text` with plain newlines and plain spaces."""
    # DOS ended a file with Ctrl-Z.
    return plain(text).removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """`text` with every kind of space as a plain one, and without characters of no width."""
    return text.translate(_PLAIN)


def decoded(data: bytes) -> str:
    """Text in any of Unicode's encodings, with surrogates for bytes that are not UTF-8."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the file is not {encoding} text, as it seemed; save it as UTF-8"
        ) from error


def is_garbled(text: str) -> bool:
    return re.search("[\udc80-\udcff]", text) is not None
