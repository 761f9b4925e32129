"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from posdsl.grammar.diagnostics import DataError

_MOST_LINKS = 40  # in a chain, as Linux allows


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse before the work is done, where the place plainly cannot take a file."""
    target, place = Path(path), str(path)
    with _reporting(path):
        if target.is_dir():
            raise DataError("this is a folder", advice="Give the name of a file.", place=place)
        if not target.parent.is_dir():
            raise DataError(f"there is no folder {target.parent}", advice="Create it first.", place=place)
        if _is_stream(target):
            return
        # The system lets an administrator write to anything, but the mark was set for a reason.
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise DataError("this file is read-only", advice="Write to another name, or make it writable.", place=place)
        if (folder := Path(os.path.realpath(target)).parent).is_dir() and not os.access(folder, os.W_OK):
            raise DataError(f"the folder {folder} is read-only", advice="Write to another folder.", place=place)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path of the same name in a private folder. Only if the block ends well does its file take the target's place.

    A pipe, a device or an open descriptor such as /dev/stdout is not replaced: it is sent the finished file.
    """
    check_writable(path)
    given, target = Path(path), Path(os.path.realpath(path))
    is_stream = _is_stream(given)
    beside = None if is_stream else target.parent
    with _reporting(path), tempfile.TemporaryDirectory(prefix=".posdsl-", dir=beside) as folder:
        temporary = Path(folder, given.name)
        temporary.touch(0o600 if is_stream or target.exists() else 0o666)
        yield temporary
        if is_stream:
            _send(temporary, given)
        else:
            _put_in_place(temporary, target)


@contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # no fault: the reader has seen enough
        raise
    except OSError as error:
        raise DataError(f"this file cannot be written: {error.strerror or error}", place=str(path)) from None


def _descriptor(path: Path) -> int | None:
    """The open descriptor that a path such as /dev/stdout or /dev/fd/3 stands for."""
    folders = {os.path.realpath("/dev/fd"), os.path.realpath("/proc/self/fd")}
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _is_stream(path: Path) -> bool:
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _send(temporary: Path, stream: Path) -> None:
    """Through the descriptor itself where there is one, since opening its file again would empty that."""
    descriptor = _descriptor(stream)
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()
    with open(temporary, "rb") as source, open(stream if descriptor is None else os.dup(descriptor), "wb") as sink:
        shutil.copyfileobj(source, sink)


def _put_in_place(temporary: Path, target: Path) -> None:
    """With the owner, the group and the permissions of the file that was there, as far as the system allows."""
    with open(temporary, "rb+") as written:
        os.fsync(written.fileno())
    if target.exists():
        old = target.stat()
        if sys.platform != "win32":
            with suppress(OSError):
                os.chown(temporary, -1, old.st_gid)
                os.chown(temporary, old.st_uid, -1)
        mode = stat.S_IMODE(old.st_mode)
        if temporary.stat().st_gid != old.st_gid:  # another group must not gain the old one's rights
            mode &= ~stat.S_IRWXG
        temporary.chmod(mode)
    os.replace(temporary, target)
