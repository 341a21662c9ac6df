"""Time and peak memory of `distinv import` on the formats that it streams.

    python scripts/benchmarks/import_scale.py 1e7 1e8 [--formats triplets petsc] [--folder DIR]

Sizes are counts of nonzeros, 100 to a row, in 41,252 columns. Text entries come in scattered
order. Each problem file is checked against the formula that made its input. The folder needs 55
bytes for each nonzero. Exits with 1 if an import passes 2 GB or is far from linear in time.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np

PER_ROW, COLUMNS, CHUNK = 100, 41_252, 1_000_000
SCATTER = 2_147_483_647  # a prime, so that multiplying by it permutes the entries
MOST_BYTES, MOST_GROWTH = 2e9, 1.5


def entries(numbers):
    """Row, column and 8-digit mantissa of each entry. They are numbered in CSR order."""
    rows, places = np.divmod(numbers, PER_ROW)
    return (
        rows,
        rows * 7919 % (COLUMNS - 100 * PER_ROW + 100) + 100 * places,
        10**7 + numbers * 48271 % (9 * 10**7),
    )


def chunks(count):
    return (np.arange(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK))


def digits(numbers, width):
    """Right-aligned decimal digits, as rows of bytes."""
    text, rest = np.empty((len(numbers), width), np.uint8), numbers.astype(np.uint32)
    for place in reversed(range(width)):
        blank = (rest == 0) & (place < width - 1)
        rest, digit = np.divmod(rest, 10)
        text[:, place] = np.where(blank, ord(" "), digit + ord("0"))
    return text


def write_text(path, count, header, base):
    def word(text, length):
        return np.broadcast_to(np.frombuffer(text, np.uint8), (length, len(text)))

    with path.open("wb") as file:
        file.write(header.encode())
        for numbers in chunks(count):
            rows, columns, mantissas = entries(numbers * (SCATTER % count) % count)
            parts = [digits(rows + base, 8), digits(columns + base, 6), word(b" 0.", len(rows))]
            file.write(np.hstack([*parts, digits(mantissas, 8), word(b"\n", len(rows))]))
    return path


def write_triplets(folder, count):
    return write_text(folder / "G", count, f"{count}\n{count // PER_ROW} {COLUMNS}\n", 0)


def write_market(folder, count):
    header = (
        f"%%MatrixMarket matrix coordinate real general\n{count // PER_ROW} {COLUMNS} {count}\n"
    )
    return write_text(folder / "G.mtx", count, header, 1)


def write_raw(folder, count):
    with (folder / "xxx").open("wb") as values, (folder / "ind").open("wb") as indices:
        for _, columns, mantissas in map(entries, chunks(count)):
            values.write((mantissas / 1e8).astype(np.float32))
            indices.write((columns + 1).astype(np.int32))
    np.savetxt(folder / "pnt", np.arange(PER_ROW, count + 1, PER_ROW), "%d")
    return folder / "xxx"


def write_petsc(folder, count):
    with (folder / "G.petsc").open("wb") as file:
        file.write(np.array([1211216, count // PER_ROW, COLUMNS, count], ">i4"))
        file.write(np.full(count // PER_ROW, PER_ROW, ">i4"))
        file.writelines(entries(numbers)[1].astype(">i4") for numbers in chunks(count))
        file.writelines((entries(numbers)[2] / 1e8).astype(">f8") for numbers in chunks(count))
    return folder / "G.petsc"


WRITERS = {
    "triplets": write_triplets,
    "market": write_market,
    "raw": write_raw,
    "petsc": write_petsc,
}


def write_input(name, folder, count):
    np.savetxt(folder / "d.txt", np.sin(np.arange(count // PER_ROW)), "%.8e")
    return WRITERS[name](folder, count)


def is_right(path, count):
    with h5py.File(path) as file:
        right = np.array_equal(file["indptr"], np.arange(0, count + 1, PER_ROW))
        for numbers in chunks(count):
            _, columns, mantissas = entries(numbers)
            span, values = slice(numbers[0], numbers[-1] + 1), file["values"]
            right &= np.array_equal(file["indices"][span], columns)
            right &= np.array_equal(values[span], (mantissas / 1e8).astype(values.dtype))
    return right


def measure(name, count, parent):
    """Seconds and peak bytes. A child's peak starts at ours, so other work is done elsewhere."""
    with tempfile.TemporaryDirectory(dir=parent) as where, ProcessPoolExecutor(1) as helper:
        folder = Path(where)
        matrix = helper.submit(write_input, name, folder, count).result()
        arguments = [matrix, folder / "d.txt", "--column-count", str(COLUMNS), "--sigma", "1"]
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "distinv", "import", *arguments, "-o", folder / "p.h5"]
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, status
        if status or not helper.submit(is_right, folder / "p.h5", count).result():
            sys.exit(f"{name}: the import failed, or its matrix is wrong")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sizes", nargs="+", type=float)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("--folder", help="where the inputs are written")
    options = parser.parse_args()
    counts = sorted(max(1, int(size) // PER_ROW) * PER_ROW for size in options.sizes)
    print("| format | nonzeros | seconds | peak MB | time per nonzero, against the least size |")
    print("|---|---|---|---|---|")
    passed = True
    for name in options.formats:
        first = None
        for count in counts:
            seconds, peak = measure(name, count, options.folder)
            first = first or seconds / count
            growth = seconds / count / first
            passed &= peak < MOST_BYTES and growth < MOST_GROWTH
            print(
                f"| {name} | {count:.0e} | {seconds:.1f} | {peak / 1e6:.0f} | {growth:.2f} |",
                flush=True,
            )
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
