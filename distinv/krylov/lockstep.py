"""LSQR for many right-hand sides, which share each pass over the matrix.

Each lane minimises ‖Bᵀx − b‖² + η²‖x‖² over LSQR's Krylov space. The iterates are LSQR's, from
the short recurrences of CGLS. Every x in that space is Bz, so the recurrences are carried on z:
no vector has the length of the data, and what B cannot see never has to converge.

Recurrences drift, so a lane that seems done spends one pass on its true residual. If that does not
bear it out, it starts again from there, and one more pass measures what the restart changed. It is
done when that no longer counts.

That also lets the iterations and their vectors be float32, where they are over twice as quick. A
lane that is done then goes on until the others are, so that one pass in float64 checks them all.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from distinv.arrays import Array
from distinv.krylov.deflation import Deflation
from distinv.krylov.lockstep_kernels import move_lanes, put_lanes, run_lanes, take_lanes, turn_lanes
from distinv.krylov.system import GramOperator
from distinv.operators.kernels.sweep import FEWEST_FOR_WIDE, WIDTH
from distinv.watch import Stopped

_MOST_RESTARTS = 8
_SINGLE_RUNS = 2  # a lane that needs more starts is beyond float32
_MOST_WAIT = 4 * WIDTH  # lanes times passes; a second pass in float64 would cost about as much
_STORED_DECADES = 8  # each way, of ‖B‖, η and a right-hand side whose vectors float32 can hold
_ITERATE, _CHECK, _MEASURE = range(3)  # what a lane does with the next pass


class Task(NamedTuple):
    tag: Any
    rhs: Array
    eta: float


class Solved(NamedTuple):
    task: Task
    z: Array
    converged: bool
    runs: list[list[tuple[float, float]]]
    """For each start, and each iteration: the step length, and the squared gradient before it."""
    product: tuple[Array, float] | None = None
    """BᵀBz and ‖Bz‖², if the last pass gave them."""

    @property
    def iterations(self) -> int:
        return sum(map(len, self.runs))


class Accuracy(Protocol):
    """Two tests, each with an answer for every lane."""

    def is_met(self, state: "LockstepState") -> Array:
        """By `error` or `residual`."""

    def is_negligible(self, state: "LockstepState") -> Array:
        """Whether a restart's change, `dz` in z and of the length `error` in x, does not count."""


class LockstepState:
    """The state of the tasks under way, one in each column. `error` bounds ‖x − x*‖."""

    def __init__(
        self, system: GramOperator, tasks: list[Task], deflation: Deflation | None, single: bool
    ) -> None:
        self._system, self._deflation, self._single = system, deflation, single
        self.tasks = list(tasks)
        self.runs: list[list[list[tuple[float, float]]]] = [[] for _ in tasks]
        self.stage = np.zeros(len(tasks), int)
        shape = 6, system.matrix.shape[1], len(tasks)
        self._vectors = np.zeros(shape, np.float32 if single else np.float64)
        self._scalars = np.zeros((10, len(tasks)))
        self._backs: dict[int, Array] = {}
        self._name_parts()
        self.start(dict(enumerate(tasks)), are_clear=True)

    def _name_parts(self) -> None:
        self.rhs, self.residual, self.z, self._direction, self._image, self.dz = self._vectors
        self.eta, self._measured, self.error = self._scalars[:3]
        self._gradient, self._radau, self._floor, self._length = self._scalars[3:7]
        self.residual_squares, self.z_squares, self._energy = self._scalars[7:]

    def _widen(self) -> None:
        if self._vectors.dtype != np.float64:
            self._vectors = self._vectors.astype(np.float64)
            self._name_parts()
            put_lanes(self.rhs, np.arange(len(self.tasks)), _right_sides(self.tasks))

    def start(self, tasks: dict[int, Task], are_clear: bool = False) -> None:
        """Give these lanes new tasks."""
        if not tasks:
            return
        lanes, rows = np.array(list(tasks)), _right_sides(tasks.values())
        for lane, task in tasks.items():
            self.tasks[lane], self.runs[lane] = task, []
            self.eta[lane], self._measured[lane] = task.eta, np.nan
        lengths = np.sqrt(np.vecdot(rows, rows))
        if self._single and not fits_float32(self._system, *self.eta[lanes], *lengths):
            self._widen()
        if not are_clear:
            np.copyto(self._vectors[2:5], 0.0, where=np.isin(range(len(self.tasks)), lanes))
        put_lanes(self.rhs, lanes, rows)
        put_lanes(self.residual, lanes, rows)
        for lane, length in zip(tasks, lengths, strict=True):
            self._begin_run(lane, length)

    def restart(self, lane: int) -> None:
        """From the true residual. What is then left to gain lies below float32's digits of z."""
        self._widen()
        self._vectors[3:, :, lane] = 0.0
        self._begin_run(lane, float(np.linalg.norm(self.residual[:, lane])))

    def _begin_run(self, lane: int, residual_length: float) -> None:
        self.runs[lane].append([])
        self.stage[lane] = _ITERATE
        # Twice a product's usual error, so that a gradient of mere rounding falls below it.
        rounding = 2 * float(np.finfo(float).eps * self._system.frobenius_norm)
        if self._single and len(self.runs[lane]) <= _SINGLE_RUNS:
            rounding = max(rounding, float(np.finfo(np.float32).eps) * self._system.norm)
        self._scalars[2:7, lane] = np.inf, np.inf, 1.0, (rounding * residual_length) ** 2, 0.0

    def keep_only(self, lanes: list[int]) -> None:
        self.tasks, self.runs = [self.tasks[k] for k in lanes], [self.runs[k] for k in lanes]
        self._vectors = np.take(self._vectors, np.array(lanes, int), axis=2)
        self._scalars, self.stage = self._scalars[:, lanes], self.stage[lanes]
        self._name_parts()

    @property
    def is_measured(self) -> Array:
        """Whether each lane's true residual has been found."""
        return ~np.isnan(self._measured)

    def variance(self) -> Array:
        """‖x₀ + x‖², as last measured, or else from the recurrences."""
        squares = np.where(self.is_measured, self._measured, self._energy)
        return self._system.least_variance + np.maximum(squares, 0.0)

    def product(self, lane: int) -> tuple[Array, float] | None:
        """If the last pass found this lane's true residual."""
        return (self._backs[lane], float(self._measured[lane])) if lane in self._backs else None

    def _check(self, back: Array, energies: Array) -> None:
        """Put the true residual in place of the carried one, in the lanes that ask for that."""
        lanes = np.flatnonzero(self.stage == _CHECK)
        backs, true = take_lanes(back, lanes), take_lanes(self.z, lanes)
        carried = take_lanes(self.residual, lanes)
        for k, lane in enumerate(lanes):
            true[k] = self.tasks[lane].rhs - backs[k] - self.eta[lane] ** 2 * true[k]
            self.error[lane] += np.linalg.norm(true[k] - carried[k]) / (2 * self.eta[lane])
        put_lanes(self.residual, lanes, true)
        self._measured[lanes] = energies[lanes]
        self._backs = dict(zip(lanes.tolist(), backs, strict=True))

    def advance(self, single: bool) -> Array:
        """Make one pass, and return the lanes that rounding keeps from moving.

        A lane that measures has the length of the change in x as its `error`.
        """
        idle, shift = np.flatnonzero(self.stage != _ITERATE), self.eta**2
        stored = self._vectors.dtype
        operand = self.residual.astype(stored if single else np.float64, copy=bool(idle.size))
        for stage, vectors in (_CHECK, self.z), (_MEASURE, self.dz):
            if (self.stage == stage).any():
                np.copyto(operand, vectors, where=self.stage == stage)
        back, gradient = self._system.normal(operand, single)
        del operand
        self._check(back, gradient)
        np.copyto(self.error, np.sqrt(gradient), where=self.stage == _MEASURE)
        back = back.astype(stored, copy=False)
        gradient[idle] = 0.0
        exhausted = gradient <= self._floor
        descent = self.residual
        # Its rounding may be what made a lane start again, so restarts go without it.
        is_first = np.array([len(runs) == 1 for runs in self.runs])
        if self._deflation is not None and idle.size < len(self.tasks):
            deflated = self._deflation.apply(descent, back, gradient, self.eta)
            if not is_first.all():
                pairs = zip(deflated, (descent, back, gradient), strict=True)
                deflated = tuple(np.where(is_first, *pair) for pair in pairs)  # type: ignore[assignment]
            descent, back, gradient = deflated
        carried = gradient / self._gradient
        turned = self._direction, self._image, descent, back
        squares, products = run_lanes(turn_lanes, turned, 2, carried)
        # ‖B·direction‖². As a dot product it would drown in what B cannot see.
        self._length[:] = gradient + carried**2 * self._length
        if self._deflation is not None:
            np.copyto(self._length, products, where=is_first)
        curvature = squares + shift * self._length
        moves = ~exhausted & (curvature > 0)
        step = np.divide(gradient, curvature, out=np.zeros_like(gradient), where=moves)
        moved = self._direction, self._image, self.rhs, self.residual, self.z
        self._scalars[7:] = run_lanes(move_lanes, moved, 3, step, shift)
        if not is_first.all():
            self.dz += self._direction * step
        # No eigenvalue lies below η², so Gauss-Radau quadrature bounds the error from above.
        self._radau /= self._radau + carried
        bound = np.sqrt(np.abs(self._radau / shift - step) * gradient / shift)
        np.copyto(self.error, bound, where=self.stage == _ITERATE)
        self._gradient[:] = np.where(moves, gradient, np.inf)
        for lane in np.flatnonzero(moves):
            self.runs[lane][-1].append((step[lane], gradient[lane]))
        return ~moves


def _right_sides(tasks: Iterable[Task]) -> Array:
    return np.array([task.rhs for task in tasks], np.float64)


def iteration_limit(system: GramOperator, asked: int | None) -> int:
    """Without reorthogonalisation, an ill-conditioned problem takes many times its order."""
    return 100 + 50 * min(system.matrix.shape) if asked is None else asked


def fits_float32(system: GramOperator, *sizes: float) -> bool:
    """Whether it can hold the vectors of solves with these η and lengths. Collective."""
    decades = abs(np.log10([system.norm, *filter(None, sizes)]))
    return not system.comm.any(decades.max() > _STORED_DECADES)


def solve_in_lockstep(
    system: GramOperator,
    tasks: Iterable[Task],
    accuracy: Accuracy,
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
    deflation: Deflation | None = None,
    single: bool = False,
) -> Iterator[Solved]:
    """Yield the tasks as they finish; a free lane takes the next. Collective over `system`.

    With `single`, iterations may run in float32.
    """
    coming, waited = iter(tasks), 0
    first = list(islice(coming, WIDTH))
    single = single and len(first) >= FEWEST_FOR_WIDE
    state = LockstepState(system, first, deflation, single)
    limit = iteration_limit(system, max_iter)
    while state.tasks:
        is_single = single and max(map(len, state.runs)) <= _SINGLE_RUNS
        is_single = is_single and not (state.stage == _CHECK).any()
        stuck, done = state.advance(is_single), accuracy.is_met(state)
        if (measuring := state.stage == _MEASURE).any():
            done = np.where(measuring, accuracy.is_negligible(state), done)
        done |= stuck & (state.stage == _ITERATE)
        spent = (state.stage == _CHECK) & [len(runs) > _MOST_RESTARTS for runs in state.runs]
        spent |= [sum(map(len, runs)) >= limit for runs in state.runs]
        votes = system.comm.max(np.concatenate([done, spent, [wants_stop()]]).astype(float))
        done, spent = votes[:-1].reshape(2, -1) > 0
        if is_single:
            ready = done & ~spent & (state.stage == _ITERATE)
            waited += int(ready.sum())
            if waited < _MOST_WAIT and not done.all():
                done &= ~ready
            else:
                waited = 0
        ended = []
        for lane, stage in enumerate(state.stage.tolist()):
            if done[lane] and stage == _ITERATE:
                state.stage[lane] = _CHECK if len(state.runs[lane]) == 1 else _MEASURE
            elif done[lane] or spent[lane]:
                ended.append(lane)
            elif stage == _MEASURE:
                state.stage[lane], state.error[lane] = _CHECK, np.inf
            elif stage == _CHECK:
                state.restart(lane)
        for lane, z in zip(ended, take_lanes(state.z, np.array(ended, int)), strict=True):
            runs = state.runs[lane]
            yield Solved(state.tasks[lane], z, bool(done[lane]), runs, state.product(lane))
        if votes[-1]:
            raise Stopped
        following = dict(zip(ended, coming, strict=False))
        state.start(following)
        if idle := set(ended) - set(following):
            state.keep_only([lane for lane in range(len(done)) if lane not in idle])


class RowAccuracy:
    """A row x within `tol`·‖x‖ of the exact one."""

    def __init__(self, tol: float) -> None:
        self.tol = tol

    def allowed(self, state: LockstepState) -> Array:
        return self.tol * np.sqrt(state.variance())

    def is_met(self, state: LockstepState) -> Array:
        return state.error <= self.allowed(state)

    def is_negligible(self, state: LockstepState) -> Array:
        return state.error <= self.allowed(state)
