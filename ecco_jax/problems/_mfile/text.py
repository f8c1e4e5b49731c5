"""Turn a file's bytes into text whose lines end in a line feed."""

import codecs
import errno
import os
import stat
from pathlib import Path

from ecco_jax.problems._mfile.limits import MAX_BYTES, Refusal

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages leave in pasted text: odd spaces, and the minus sign.
_LOOKALIKES = {
    **dict.fromkeys("\v\f\xa0\u2002\u2003\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b", ""),
    "\u2212": "-",
}


def read_text(path: Path) -> str:
    """The text of a file of at most `MAX_BYTES`, in any encoding that MATLAB users save."""
    text = _decode(_read(path)).rstrip("\x1a")  # DOS marked the end of a file
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := text.find("\0")) >= 0:
        raise Refusal(
            "This line holds a zero byte, so the file is damaged or binary. "
            "MATPOWER's savecase turns a .mat file into a .m file.",
            text.count("\n", 0, position) + 1,
        )
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    return text


def _read(path: Path) -> bytes:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not stat.S_ISREG(status.st_mode):  # a pipe or a device might never end
        raise Refusal("This is not a regular file.")
    if status.st_size > MAX_BYTES:
        raise Refusal(f"The file has {status.st_size:,} bytes, and the limit is {MAX_BYTES:,}.")
    return path.read_bytes()


def _decode(data: bytes) -> str:
    """Code is ASCII, so a wrong guess at a code page can spoil only comments and names."""
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    if wide := next(marked, None) or _unmarked(data[:4000]):
        return data.decode(wide, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _unmarked(head: bytes) -> str | None:
    """UTF-16 or UTF-32, known by how a line end or a space is spelled in it."""
    if b"\0" not in head:
        return None

    def blanks(encoding: str) -> int:
        text = head.decode(encoding, errors="replace")
        return 0 if "\0" in text else sum(map(text.count, " \t\r\n"))

    best = max(("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"), key=blanks)
    return best if blanks(best) >= 8 else None  # a stray zero byte can fake one or two
