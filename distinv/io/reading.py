"""Opening other programs' files: compression, text encodings, and their failures as messages."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.tables.table_layout import is_row

BLOCK_BYTES = 1 << 23
_LONGEST_LINE = 1 << 28
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_PLAIN = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}


def split_name(path: PathLike) -> tuple[Path, str | None]:
    """`FILE:NAME` as the file, and the variable or column that is wanted from it."""
    file, colon, name = os.fspath(path).rpartition(":")
    if colon and name and not os.path.exists(path) and os.path.isfile(file):
        return Path(file), name
    return Path(path), None


@contextmanager
def binary(path: PathLike) -> Iterator[Any]:
    """The bytes of a file, decompressed if need be. A failure to read them is an InputError."""
    try:
        if os.path.isdir(path):
            raise InputError(f"{path}: is a folder. Give a file.")
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path}: is a pipe or a device. Save it as a file first.")
        with (compression_of(path) or Path).open(Path(path), "rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the working folder.") from None
    except PermissionError:
        raise InputError(f"{path}: you may not read it. Check its permissions.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise damaged(path, str(error)) from None


def compression_of(path: PathLike) -> Any:
    """The module that decompresses the file, or None."""
    with open(path, "rb") as file:
        start = file.read(6)
    return next((module for mark, module in _COMPRESSIONS.items() if start.startswith(mark)), None)


def head_of(path: PathLike) -> bytes:
    """Enough of a file's start to tell its format."""
    with binary(path) as stream:
        return stream.read(4096)


def damaged(path: PathLike, cause: str) -> InputError:
    return InputError(f"{path}: is damaged or cut short ({cause}). Copy it or write it again.")


@contextmanager
def library_errors(path: PathLike) -> Iterator[None]:
    """For a block in which a library parses the file: damage can make it raise anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path}: claims more memory than there is. If it is not damaged, save it as Matrix "
            "Market or PETSc binary, which are read in pieces."
        ) from None
    except Exception as error:
        raise damaged(path, str(error)[:200] or type(error).__name__) from None


def leading_rows(path: PathLike, count: int) -> list[tuple[int, str]]:
    """The first lines that are neither empty nor comments, with their numbers."""
    lines = (
        numbered
        for first, text in text_blocks(path, 1 << 14)
        for numbered in enumerate(text.split("\n"), first)
    )
    return list(islice(((n, line) for n, line in lines if is_row(line, ",;")), count))


def text_of(head: bytes) -> str:
    """The start of a file as text, for telling its format."""
    return head.decode(_wide_encoding(head) or "utf-8", "replace").lstrip("\ufeff")


def text_blocks(path: PathLike, size: int = BLOCK_BYTES) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first. Lines end in a line feed."""
    line, text, rest = 1, "", ""
    for chunk in _decoded(path, size):
        rest += chunk
        # A carriage return at the very end may be half of a pair.
        end = max(rest.rfind("\n"), rest.rfind("\r", 0, -1)) + 1
        if end:
            text, rest = _plain(rest[:end], path, line), rest[end:]
            yield line, text
            line += text.count("\n")
        elif len(rest) > _LONGEST_LINE:
            raise InputError(f"{path}, line {line}: is over 256 MB long. Write one row to a line.")
    if rest:
        last = _plain(rest.removesuffix("\r") + "\n", path, line)
        if rest[-1] in "0123456789.,eEdD+-" and is_row(last) and _stops_short(text, last):
            raise InputError(
                f"{path}, line {line}: the file seems cut short, in the middle of a number. "
                "Copy it again; if it is whole, end this line with a line break."
            )
        yield line, last


def _stops_short(text: str, last: str) -> bool:
    """Whether an unended last line has far fewer decimals than a program gave the lines above."""
    above = [_decimals(line) for line in text[-20_000:].split("\n")[-41:-1] if is_row(line)][1:]
    if len(above) < 3 or min(above) < 4:
        return False
    return _decimals(last) < min(above) - (0 if min(above) == max(above) < 15 else 6)


def _decimals(line: str) -> int:
    """How many characters follow the decimal mark of a line's last number."""
    found = re.search(r"[.,](\d*([eEdD][+-]?\d*)?)$", line.rstrip()[-40:])
    return len(found[1]) if found else 0


def _plain(text: str, path: PathLike, line: int) -> str:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
    if found := _CONTROL.search(text, 0, len(text) if "\x00" in text else 4096):
        line += text.count("\n", 0, found.start())
        raise InputError(
            f"{path}, line {line}: holds bytes that are not text. The file is damaged, or in a "
            "format that cannot be read here; save a spreadsheet as CSV."
        )
    return text.replace("\x1a", "")  # the end-of-file mark of DOS


def _decoded(path: PathLike, size: int) -> Iterator[str]:
    with binary(path) as stream:
        chunk = stream.read(size)
        wide = _wide_encoding(chunk[:4096])
        decoder = codecs.getincrementaldecoder(wide or "utf-8")()
        while True:
            pending = decoder.getstate()[0]
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeError as error:
                if wide:
                    raise damaged(path, str(error)) from None
                # Digits are the same in every legacy code page, so a wrong guess changes no number.
                decoder = codecs.getincrementaldecoder("cp1252")("replace")
                text = decoder.decode(pending + chunk)
            yield text
            if not chunk:
                return
            chunk = stream.read(size)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if min(even, odd) <= len(head) // 100 and max(even, odd) > len(head) * 0.4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
