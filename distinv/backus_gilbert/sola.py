"""The SOLA entry point."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from distinv.arrays import positive_vector
from distinv.backus_gilbert import lsqr
from distinv.backus_gilbert.ledger import Ledger
from distinv.backus_gilbert.lockstep import Stopped
from distinv.backus_gilbert.request import (
    Request,
    checked_drop,
    checked_keep,
    checked_tol,
    chosen_targets,
    deadline_after,
    whole_number,
)
from distinv.backus_gilbert.result import SolaResult, joined
from distinv.backus_gilbert.system import System
from distinv.backus_gilbert.targets import make_targets
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.watch import Watch


def sola(
    problem: Problem,
    eta: Any = None,
    targets: Any = None,
    *,
    radius: Any = None,
    vertical_radius: Any = None,
    shape: str | None = None,
    engine: str = "auto",
    only: Any = None,
    keep: str | Iterable[str] | None = None,
    drop: float | None = None,
    unbiased: bool = True,
    tol: float = 1e-4,
    max_iter: int | None = None,
    time_limit: float | None = None,
    watch: Watch | None = None,
) -> SolaResult:
    """Local averages of the model, each with its uncertainty and its resolution. Collective."""
    started, comm = time.perf_counter(), problem.comm
    shapes = make_targets(problem, targets, radius, vertical_radius, shape)
    chosen = chosen_targets(only, shapes)
    request = Request(
        shapes,
        chosen,
        positive_vector(eta, len(shapes), "eta", "target"),
        checked_keep(keep),
        checked_drop(drop, len(chosen) * problem.shape[1]),
        checked_tol(tol),
        None if max_iter is None else whole_number(max_iter, "max_iter", 1),
        0,
        0,
        watch or Watch(),
        deadline_after(time_limit),
    )
    with one_blas_thread():
        system = System(problem.matrix, shapes.volumes, problem.scaled_data, unbiased)
        ledger, stopped = Ledger(request, comm), False
        try:
            lsqr.run(system, request, ledger)
        except Stopped:
            stopped = True
        result = joined(
            ledger.collect(),
            shapes,
            eta=request.eta,
            engine="lsqr",
            unbiased=unbiased,
            stopped=stopped,
        )
    result = replace(result, seconds=time.perf_counter() - started)
    common = comm.broadcast(result.without_kept())
    return result if comm.is_root else common
