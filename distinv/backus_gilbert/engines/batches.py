"""Batches of right-hand sides for the fits of estimates.py, solved in turn or side by side."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.estimates import fits
from distinv.backus_gilbert.system import SolaSystem
from distinv.krylov.deflation import Deflation
from distinv.krylov.lockstep_kernels import put_lanes, take_lanes
from distinv.krylov.rough import rough_solutions
from distinv.watch import Stopped

_ROUGH_FROM = 1e-3  # tolerances
# By which a rough solution's bound may be looser, for data and for models. On two maps and two
# mantles, 5 already kept the deviations' bias within 0.7 % in each tenth of the cells by coverage.
# Misfits need more.
_LEEWAYS = 4.0, 2.5


class Batch(NamedTuple):
    columns: Callable[[SolaSystem, bool], Array]
    """Gives Ĝᵀd, or else scaled models. It is told whether float32 will do."""
    tol: float
    are_models: bool = False
    """If so, their own data are fitted, and they are taken off those fits."""
    is_random: bool = False
    """Whether only sums of squares over many such are wanted."""


class Fitted(NamedTuple):
    models: Array
    """In columns."""
    converged: bool
    given_squares: float
    """The sum over the batch's columns."""


@dataclass(frozen=True)
class BatchSolver:
    """Ranks that share a pass all repeat its work on the vectors. If they `deal` the batches out
    instead, each solves its own, on the node's copy of the matrix.
    """

    system: SolaSystem
    eta: float
    deal: bool
    deflation: Deflation | None
    wants_stop: Callable[[], bool]
    max_iter: int | None

    @property
    def at_once(self) -> int:
        return self.system.comm.size if self.deal else 1

    @cached_property
    def _whole(self) -> SolaSystem:
        """Collective on first use."""
        return self.system.whole()

    def fitted(self, batches: Sequence[Batch]) -> Iterator[Fitted]:
        """Each in its turn, on all ranks. Collective."""
        comm = self.system.comm
        if not self.deal:
            yield from (self.alone(batch, self.system) for batch in batches)
            return
        whole = self._whole  # on idle ranks too
        for first in range(0, len(batches), comm.size):
            some, own = batches[first : first + comm.size], None
            if comm.rank < len(some):
                with suppress(Stopped):
                    own = self.alone(some[comm.rank], whole)
            if comm.any(own is None and comm.rank < len(some)):
                raise Stopped
            labels = comm.allgather(own and (own.models.shape, *own[1:]))
            for rank, (shape, converged, squares) in enumerate(filter(None, labels)):
                models = own.models if own and rank == comm.rank else np.empty(shape)
                yield Fitted(comm.broadcast_in_place(models, rank), converged, squares)

    def alone(self, batch: Batch, system: SolaSystem) -> Fitted:
        """Collective over `system`."""
        single = system.single_will_do(self.eta, batch.tol)
        given = batch.columns(system, single)
        is_rough = batch.is_random and batch.tol >= _ROUGH_FROM
        solve = self._rough if is_rough and system.is_well_conditioned(self.eta) else self._checked
        squares = float(np.vdot(given, given)) if batch.are_models else np.nan
        return Fitted(*solve(system, given, batch, single), squares)

    def _checked(
        self, system: SolaSystem, given: Array, batch: Batch, single: bool
    ) -> tuple[Array, bool]:
        back_data = system.gram(given)[0] if batch.are_models else np.ascontiguousarray(given)
        lanes = np.arange(given.shape[1])
        rows, converged = take_lanes(back_data, lanes), True
        how = self.max_iter, batch.tol, self.deflation, single
        for case, fit in fits(system, ((row, self.eta) for row in rows), self.wants_stop, *how):
            rows[case], converged = fit.y, converged and fit.converged
        models = np.empty(given.shape)
        put_lanes(models, lanes, rows)
        return models - given if batch.are_models else models, converged

    def _rough(
        self, system: SolaSystem, given: Array, batch: Batch, single: bool
    ) -> tuple[Array, bool]:
        # The fit of a model's own data misses it by η² (K′ + η²)⁻¹ times itself, less a constant.
        base, rhs = (0.0, -(self.eta**2) * given) if batch.are_models else system.split_data(given)
        how = self.wants_stop, self.max_iter, self.deflation, single
        tol = _LEEWAYS[batch.are_models] * batch.tol
        z, converged = rough_solutions(system, rhs, self.eta, tol, *how)
        models = z.astype(np.float64, copy=False)
        models += np.outer(system.root_volumes, base - system.base_kernel @ models)
        return models, converged
