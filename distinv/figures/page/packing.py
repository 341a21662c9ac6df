"""Arrays as text that the page's script can read."""

import base64
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array


def packed(values: Array, dtype: str) -> str:
    """Deflated, in base64."""
    return base64.b64encode(zlib.compress(np.asarray(values, dtype).tobytes())).decode()


def characters_per_entry(cells: int) -> int:
    return 4 if cells <= 1 << 16 else 8


def packed_rows(blocks: Iterable[sparse.csr_array], most: int) -> tuple[dict[str, Any], str]:
    """The `most` largest entries of each row: an index, and a text from which any row can be cut.

    An entry is its cell and the signed root of its share of the peak, in 3 or 6 bytes. Those are
    whole characters of base64, so a click decodes one row and no more.
    """
    parts, counts, peaks, floors = [], [0], [], []
    for rows in blocks:
        is_short = characters_per_entry(rows.shape[1]) == 4
        entry = np.dtype(
            [("cell", "<u2" if is_short else "<u4"), ("root", "i1" if is_short else "<i2")]
        )
        top = np.iinfo(entry["root"]).max
        for start, stop in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
            cells, values = rows.indices[start:stop], rows.data[start:stop]
            sizes, floor = np.abs(values), 0.0
            if len(sizes) > most:
                order = np.argpartition(-sizes, most)
                floor, kept = sizes[order[most]], order[:most]
                cells, values, sizes = cells[kept], values[kept], sizes[kept]
            peak = float(sizes.max(initial=0.0)) or 1.0
            entries = np.empty(len(cells), entry)
            entries["cell"] = cells
            entries["root"] = np.rint(np.copysign(top * np.sqrt(sizes / peak), values))
            parts.append(entries.tobytes())
            counts.append(len(cells))
            peaks.append(peak)
            floors.append(floor / peak)
    index = {
        "starts": packed(np.cumsum(counts), "<i4"),
        "peaks": packed(np.array(peaks), "<f4"),
        "bytes": entry.itemsize,
        "thinned": float(max(floors)),
    }
    return index, base64.b64encode(b"".join(parts)).decode()
