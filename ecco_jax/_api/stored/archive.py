"""Files of named arrays: replaced whole or not at all, and read without trusting them."""

import contextlib
import io
import math
import os
import stat
import tokenize
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

# What zipfile, NumPy and json raise on bytes that are not what they expect.
UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(RuntimeError, OverflowError, LookupError, TypeError, ValueError),
)
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def write(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Write an `.npz` archive. A file that it replaces passes on its permissions."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    old = target.stat() if target.exists() else None
    # Whoever opens the draft can go on reading it, so it starts closed to all but its owner.
    mode = 0o666 if old is None else old.st_mode & 0o600
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None and os.name == "posix":
                _inherit(file.fileno(), old)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit(descriptor: int, old: os.stat_result) -> None:
    """Give an open file the group, owner and mode of `old`, as far as the system allows."""
    for owner, group in (-1, old.st_gid), (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG  # Those rights were another group's.
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        os.fchmod(descriptor, mode)


class Archive(zipfile.ZipFile):
    """An `.npz` archive. Its methods raise one of `UNREADABLE` if it is damaged.

    `np.load` allocates whatever shape an array's header names. It also stops reading where that
    header says the array ends, and so may never reach the checksum.
    """

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self._length = os.fstat(file.fileno()).st_size

    def array(self, name: str) -> np.ndarray:
        """The array called `name`, as a read-only view of bytes that match their checksum."""
        entry = self.getinfo(f"{name}.npy")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed in a way that NumPy does not use")
        if entry.header_offset + entry.compress_size > self._length:
            raise ValueError(f"{name} runs past the end of the file")
        content = self.read(entry.filename)
        stream = io.BytesIO(content)
        shape, fortran, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
        held = len(content) - stream.tell()
        if math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{name} has {held} bytes, which are not {dtype} of shape {shape}")
        flat = np.frombuffer(content, dtype, offset=stream.tell())
        return flat.reshape(shape, order="F" if fortran else "C")
