"""Writing a file so that it is either whole or not there, and an earlier one is never harmed."""

import errno
import glob
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distinv.errors import InputError

PathLike = str | os.PathLike[str]


def beside(path: Path, ending: str, prefix: str = "") -> Path:
    """The name of a file that belongs to `path`, short enough for any file system."""
    name = os.fsencode(path.name)
    if len(name) > 200:
        name = name[:190] + b"%08x" % zlib.crc32(name)
    return path.with_name(f"{prefix}{os.fsdecode(name)}{ending}")


def _draft_for(path: Path) -> Path:
    return beside(path, f".{uuid.uuid4().hex[:8]}.partial", ".")


def remove_drafts(path: PathLike) -> None:
    """Remove what killed writers of `path` left. Hold its lock first."""
    stem = beside(Path(os.path.realpath(path)), ".", ".")
    for draft in stem.parent.glob(f"{glob.escape(stem.name)}{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            draft.unlink()


def cannot_write(path: PathLike, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "Free some space, or choose another disk." if full else "Choose another output."
    return InputError(f"{path}: cannot be written ({cause}). {remedy}")


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or that is one of `inputs`."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: is a folder or a device. Give the name of a file to write.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: its folder does not exist. Create it, or choose another.")
        if target.exists() and any(
            Path(name).exists() and target.samefile(name) for name in inputs
        ):
            raise InputError(f"{path}: is also an input. Choose another name for the output.")
        draft = _draft_for(target)
        draft.touch()
        draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


@contextmanager
def replacing(path: PathLike, *, sync: bool = True) -> Iterator[Path]:
    """Yield a name to write to; it becomes `path` when the block ends without an error.

    Without `sync` this does not wait for the disk, so a power cut may tear the file.
    """
    target = Path(os.path.realpath(path))
    draft = _draft_for(target)
    try:
        yield draft
        if sync:
            with draft.open("rb") as written:
                os.fsync(written.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()
