"""`distinv import`: other programs' matrices and data into a problem file."""

from pathlib import Path
from typing import Any

import click
from scipy import sparse

from distinv.cli.inputs import problem_input
from distinv.cli.job import Job, json_option, output_option
from distinv.cli.main import Exit
from distinv.io.atomic import check_writable, replacing
from distinv.io.matrices import read_targets
from distinv.io.problem_file import read_header
from distinv.io.source import Source
from distinv.watch import Watch


@click.command("import")
@problem_input
@output_option("PROBLEM.h5")
@json_option
def command(source: Source, output: Path, as_json: bool) -> Exit:
    """Make a problem file from a matrix and its data.

    INPUT is MATRIX DATA, one file that holds both, a sola-base or Zaroli folder, or a problem file.
    Several are stacked. Formats are told by content: Matrix Market, .npz, .npy, MAT, PETSc binary,
    Harwell-Boeing, text, and petscinv's xxx/indx/poin. FILE:NAME chooses a variable or a column
    of any file.
    """
    with Job(output, source.paths, as_json=as_json) as job:
        with job.timing("read"):
            summary = job.comm.on_root(lambda: _convert(source, output, job.watch))
        message = "{output}: {rows:,} data, {columns:,} cells, {nonzeros:,} nonzeros"
        return job.finish(summary, message.format(output=output, **summary))


def _convert(source: Source, output: Path, watch: Watch) -> dict[str, Any]:
    # Clusters often keep their temporary folder in memory; the output's disk is sure to be large.
    stack = source.stack(watch, scratch=output.resolve().parent)
    folder, beside = source.targets, output.with_name(f"{output.stem}.targets.npz")
    if folder is not None:
        check_writable(beside, source.paths)
        targets = read_targets(folder, stack.columns, watch)
    stack.write(output, watch)
    if folder is not None:
        with replacing(beside) as draft, draft.open("wb") as file:
            sparse.save_npz(file, targets)
        watch.note(
            f"the {targets.shape[0]:,} targets are in {beside}: give it to sola as --targets"
        )
        if targets.shape[0] < stack.columns:
            watch.note(f"its rows count from 0; --targets {folder} keeps the folder's own numbers")
    if stack.sigma is None:
        watch.note("no data errors are given, so they are 1, and uncertainties will have no scale")
    header = read_header(output)
    return {
        "rows": header.shape[0],
        "columns": header.shape[1],
        "nonzeros": header.nnz,
        "dtype": str(header.dtype),
        "has_sigma": header.has_sigma,
        "targets": None if folder is None else str(beside),
    }
