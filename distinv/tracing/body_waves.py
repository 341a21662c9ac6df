"""Rays of a 1-D Earth through cells in depth layers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.grids.grid import Grid
from distinv.tracing.earth_model import EarthModel, Route, goes_up
from distinv.tracing.great_circle import ANTIPODAL, NO_DIRECTION, circles_through, reversed_circles
from distinv.tracing.ray_kernels import aim, draw
from distinv.tracing.tracer import COINCIDENT, Tracer
from distinv.tracing.tracing_kernels import trace_rays
from distinv.watch import Watch

UNKNOWN_PHASE = "names a phase that TauP does not know"
NO_ARRIVAL = "has a phase that does not exist at its distance and depth"
OFF_DEPTH = "has a source over 10 km above sea level, or in the core (are the depths in km?)"
ABOVE_SURFACE = "has a negative depth, and is traced from the surface"
TRIPLICATED = "has several arrivals of its phase, and is traced along the first"
_HIGHEST_KM = 10.0
_CORE_DOUBT_KM = 5.0  # Earth models put the core at 2889 to 2891.5 km


class BodyWaves(Tracer):
    """Times in seconds, from rows of latitude, longitude and depth to stations at the surface."""

    paths_at_once = 1024

    def __init__(
        self, grid: Grid, starts: Array, ends: Array, phases: Array, model_name: str, watch: Watch
    ) -> None:
        model = EarthModel(model_name)
        super().__init__(_down_to_core(grid, model.core_depth, watch))
        self._layers = model.layers(self._index[0].edges[1:-1])
        self._circles, arcs = circles_through(starts, ends)
        depths = starts[:, 2]
        off_depth = (depths < -_HIGHEST_KM) | (depths >= model.core_depth)
        unknown = np.isin(phases, [name for name in np.unique(phases) if not model.knows(name)])

        self._routes: list[Route] = []
        self._route_of, self._sources = np.zeros((2, len(arcs)), np.intp)
        self._slownesses = np.zeros(len(arcs))
        self._found = np.tile([np.inf, 0, 0, 0], (len(arcs), 1))
        done = 0
        for phase, paths in _grouped(phases, np.flatnonzero(~off_depth & ~unknown)):
            for count in self._aim(model, str(phase), paths, depths.clip(0), arcs):
                done += count
                watch.progress("finding rays", done, len(arcs))

        times, _, travelled, arrivals = self._found.T
        backwards = travelled % (2 * np.pi) > np.pi
        self._circles[backwards] = reversed_circles(self._circles[backwards])
        self.totals = np.where(np.isfinite(times), times, 0.0)
        vertical = self._found[:, 1] < 1e-3  # such a ray needs no azimuth
        self.faults = {
            UNKNOWN_PHASE: unknown,
            OFF_DEPTH: off_depth,
            NO_ARRIVAL: np.isinf(times) & ~unknown & ~off_depth,
            COINCIDENT: (times < 1e-6) | ((arcs < NO_DIRECTION) & ~vertical),
            ANTIPODAL: (arcs > np.pi - NO_DIRECTION) & ~vertical,
        }
        self.remarks = {ABOVE_SURFACE: depths < 0, TRIPLICATED: arrivals > 1}

    def _aim(
        self, model: EarthModel, phase: str, paths: Array, depths: Array, arcs: Array
    ) -> Iterator[int]:
        """Find the rays of these paths, and yield how many as each group is done."""
        ceilings = np.zeros(len(arcs))
        self._sources[paths], self._slownesses[paths], ceilings[paths] = self._layers.sources(
            phase, depths[paths]
        )
        zones = np.searchsorted(
            model.discontinuities, depths, "left" if goes_up(phase) else "right"
        )
        for zone, in_zone in _grouped(zones - 1, paths):
            route = model.route(phase, zone, self._layers) if zone >= 0 else None
            if route is None:
                continue
            self._route_of[in_zone] = len(self._routes)
            self._routes.append(route)
            for source, group in _grouped(self._sources, in_zone):
                found = self._found[group]
                per_path = self._slownesses[group], ceilings[group], arcs[group]
                aim(self._layers.table, *route, source, *per_path, found)
                self._found[group] = found
                yield len(group)

    def trace(self, paths: Array) -> sparse.csr_array:
        blocks, order = [], []
        for number, places in _grouped(self._route_of[paths], np.arange(len(paths))):
            legs, group = self._routes[number].legs, paths[places]
            room = len(self._layers.table) + int(np.sum(legs[1:, 1] - legs[1:, 0]))
            steps, counts = np.empty((len(group), room, 3)), np.empty(len(group), np.intp)
            per_path = self._sources[group], self._slownesses[group], self._found[group]
            draw(self._layers.table, legs, *per_path, steps, counts)
            blocks.append(self._rows(trace_rays, self._circles[group], steps, counts))
            order.append(places)
        return sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]


def _grouped(keys: Array, paths: Array) -> Iterator[tuple[int, Array]]:
    """Each value that `keys` has among `paths`, with the paths that have it."""
    paths = paths[np.argsort(keys[paths], kind="stable")]
    values, firsts = np.unique(keys[paths], return_index=True)
    return zip(values.tolist(), np.split(paths, firsts)[1:], strict=True)


def _down_to_core(grid: Grid, core_depth: float, watch: Watch) -> Grid:
    """A grid that is meant to end at the core does, whichever model its depth was taken from."""
    bounds = grid.bounds.copy()
    bottoms = bounds[:, 2, 1]
    if not 0 < core_depth - bottoms.max() <= _CORE_DOUBT_KM:
        return grid
    watch.note(f"the deepest cells take in the rays down to the core, at {core_depth:g} km.")
    bottoms[bottoms == bottoms.max()] = core_depth
    return replace(grid, bounds=bounds)
