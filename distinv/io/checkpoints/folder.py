"""A checkpoint on disk: a folder with one NumPy archive for each saved name.

Every archive has checksums and says which run it belongs to, so each can be judged by itself, and
ranks write theirs without meeting. The version before the last is kept to fall back on.
"""

import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from distinv.errors import InputError
from distinv.io.atomic import PathLike, beside, cannot_write, replacing
from distinv.io.hdf5 import check_stamp, stamp
from distinv.watch import State

_LATEST, _PREVIOUS = ".state.npz", ".previous.npz"
_HEADER = "header.json"
# Damaged bytes can make the readers of zip, .npy and JSON raise nearly anything.
_DAMAGE = (zipfile.BadZipFile, EOFError, OSError, ValueError, LookupError, RuntimeError)


def checkpoint_of(output: Path) -> Path:
    """Where a command keeps the checkpoint for this output."""
    return beside(output, ".checkpoint")


class CheckpointFolder:
    """Nothing here is collective. The folder is made when something is first written."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def files(self) -> list[Path]:
        return sorted(file for file in self._entries() if file.name.endswith((_LATEST, _PREVIOUS)))

    def names(self) -> list[str]:
        return sorted({unquote(file.name.rsplit(".", 2)[0]) for file in self.files()})

    def header(self) -> dict[str, Any] | None:
        """The stamp, and under "run" what is being computed; None if no archive is readable."""
        for file in self.files():
            with suppress(*_DAMAGE):
                with zipfile.ZipFile(file) as archive:
                    header = json.loads(archive.read(_HEADER))
                break
        else:
            return None
        check_stamp(self.path, "checkpoint", header)
        return header

    def write(self, name: str, state: State, run: Mapping[str, Any]) -> None:
        latest, previous = self._versions(name)
        try:
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        header = {**stamp("checkpoint"), "run": run, "name": name, "arrays": list(state)}
        with replacing(latest, sync=False) as draft:
            with zipfile.ZipFile(draft, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for key, value in state.items():
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            with suppress(FileNotFoundError):
                os.replace(latest, previous)

    def read(self, name: str, run: Mapping[str, Any], warn: Callable[[str], None]) -> State | None:
        """The last whole state of this name and run. Damaged ones are reported and removed."""
        for file in self._versions(name):
            try:
                stream = file.open("rb")
            except FileNotFoundError:
                continue
            except OSError as error:
                raise self._unreadable(error) from None
            try:
                with stream, zipfile.ZipFile(stream) as archive:
                    header = json.loads(archive.read(_HEADER))
                    if (header["run"], header["name"]) == (run, name):
                        return {key: _read_array(archive, key) for key in header["arrays"]}
            except _DAMAGE:
                pass
            warn(f"{file} is damaged. Going back to what was saved before it.")
            with suppress(OSError):
                file.unlink()  # or the next save would keep it in place of the whole one
        return None

    def remove_drafts(self) -> None:
        for file in self._entries():
            if file.name.startswith(".") and file.suffix == ".partial":
                file.unlink(missing_ok=True)

    def remove(self) -> None:
        """Remove our own files, and the folder if it holds no others."""
        try:
            self.remove_drafts()
            for file in self.files():
                file.unlink(missing_ok=True)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        with suppress(OSError):
            self.path.rmdir()

    def _versions(self, name: str) -> list[Path]:
        return [self.path / (quote(name, safe="") + ending) for ending in (_LATEST, _PREVIOUS)]

    def _entries(self) -> Iterator[Path]:
        try:
            yield from self.path.iterdir()
        except FileNotFoundError:
            return
        except OSError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.path}: cannot be read as a checkpoint folder ({error.strerror}). "
            "Move it away, or choose another output."
        )


def _read_array(archive: zipfile.ZipFile, key: str) -> Any:
    with archive.open(f"{key}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # the checksum is compared on reaching the end
            raise ValueError
    return array[()] if array.ndim == 0 else array
