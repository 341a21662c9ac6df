"""A made-up survey: straight rays from events to stations, with errors that they may share."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distinv import Field, Grid, Problem


class Network(NamedTuple):
    matrix: sparse.csr_array
    data: np.ndarray
    grid: Grid
    groups: dict
    truth: dict

    def problem(self, sigma=0.1):
        """Of the cells alone."""
        return Problem(self.matrix, self.data, sigma, grid=self.grid, groups=self.groups)

    @property
    def whole_matrix(self):
        terms = [
            sparse.eye_array(len(self.truth[name]), format="csr")[index]
            for name, index in self.groups.items()
        ]
        return sparse.hstack([self.matrix, *terms], format="csr")

    def with_terms(self, sigma=0.1):
        terms = [Field(name, size=len(self.truth[name]), units="s") for name in self.groups]
        fields = [Field("slowness", grid=self.grid), *terms]
        return Problem(self.whole_matrix, self.data, sigma, fields=fields, groups=self.groups)


def network(seed=0, side=8, rays=3000, events=150, stations=80, shared=(0.2, 0.3), noise=0.1):
    """`shared` holds the deviations of the events' and the stations' errors."""
    random = np.random.default_rng(seed)
    groups = {"event": np.arange(rays) % events, "station": random.integers(stations, size=rays)}
    starts, ends = (
        side * random.random((count, 1, 2))[groups[name]]
        for name, count in (("event", events), ("station", stations))
    )
    points = (starts + (ends - starts) * np.linspace(0, 1, 60)[:, None]).astype(int)
    lengths = np.repeat(np.linalg.norm(ends - starts, axis=2) / 60, 60)
    cells = np.repeat(np.arange(rays), 60), (points @ [side, 1]).ravel()
    matrix = sparse.csr_array((lengths, cells), (rays, side * side))
    bounds = [[[x, x + 1], [y, y + 1]] for x in range(side) for y in range(side)]
    truth = {
        "slowness": 0.3 * random.standard_normal(side * side),
        "event": shared[0] * random.standard_normal(events),
        "station": shared[1] * random.standard_normal(stations),
    }
    data = matrix @ truth["slowness"] + noise * random.standard_normal(rays)
    data += sum(truth[name][index] for name, index in groups.items())
    grid = Grid("plane", np.array(bounds, float), (side, side))
    return Network(matrix, data, grid, groups, truth)
