"""Kernels from their formulas, summed over quasi-random points, and how ours compare with them."""

import warnings

import numpy as np
from scipy.special import eval_hermite
from scipy.stats import qmc

import distinv
from distinv.grids.grid import unit_vectors

RADIUS, SPEED = 6371.0, 6.0


def uniform_earth(folder):
    """The file of a model whose S waves have SPEED all through the mantle."""
    from obspy.taup.taup_create import TauPCreate

    rows = [f"0 10 {SPEED} 3", f"30 10 {SPEED} 3", "mantle", f"30 10 {SPEED} 3"]
    rows += [f"2891 10 {SPEED} 3", "outer-core", "2891 9 0 10", "5150 9 0 10", "inner-core"]
    (folder / "uniform.nd").write_text("\n".join([*rows, "5150 11 3 12", "6371 11 3 12", ""]))
    maker = TauPCreate(folder / "uniform.nd", folder / "uniform.npz", max_interp_error=0.5)
    maker.load_velocity_model()
    maker.run()
    return str(folder / "uniform.npz")


def position(latitude, longitude, depth=0.0):
    return (RADIUS - depth) * unit_vectors(np.array(latitude), np.array(longitude))


def _points(dimensions, power):
    return qmc.Sobol(dimensions, seed=0).random_base2(power).T


def _axes(first, last):
    """Along a chord, square to it in its plane with the centre, and square to that plane."""
    along = (last - first) / np.linalg.norm(last - first)
    side = np.cross(first, last) / np.linalg.norm(np.cross(first, last))
    return along, np.cross(along, side), side


def binned(grid, points, weights):
    """Sums over the cells of a grid of latitude and longitude, with the surface as a mirror."""
    radii = np.linalg.norm(points, axis=1)
    places = [np.degrees(np.arcsin(points[:, 2] / radii))]
    places += [np.degrees(np.arctan2(points[:, 1], points[:, 0])), np.abs(RADIUS - radii)]
    edges = [np.unique(sides.round(9)) for sides in grid.bounds.transpose(1, 0, 2)]
    sums = np.histogramdd(places[: len(edges)], edges, weights=weights)[0]
    return sums[
        tuple(np.searchsorted(*pair) - 1 for pair in zip(edges, grid.centres.T, strict=True))
    ]


def _sine_mean(lags):
    """∫ν³P sin(ν·lag) / ∫ν²P, for P = ν² exp(−ν²)."""
    return eval_hermite(5, lags / 2) * np.exp(-(lags**2) / 4) / 24


def _cosine_mean(lags):
    nu, table = np.linspace(0, 5, 400), np.linspace(0, 40, 2000)
    means = (
        np.cos(np.outer(table, nu)) @ (nu**5 * np.exp(-(nu**2))) / np.sum(nu**4 * np.exp(-(nu**2)))
    )
    return np.interp(np.abs(lags), table, means, right=0)


def exact_body(source, station, period, power=19):
    """Points, and seconds at each, of L / (2πc² r₁ r₂) · ∫ω³P sin(ω·detour) / ∫ω²P.

    In spheroidal coordinates about the two ends, the volume element cancels r₁ r₂.
    """
    omega, length = 2 * np.pi / period, np.linalg.norm(station - source)
    lag, eta, turn = _points(3, power) * [[9], [2], [2 * np.pi]] - [[0], [1], [0]]
    xi = 1 + lag * SPEED / (omega * length)
    off = np.sqrt((xi**2 - 1) * (1 - eta**2))
    local = np.column_stack([xi * eta, off * np.cos(turn), off * np.sin(turn)]) * length / 2
    points = (source + station) / 2 + local @ np.array(_axes(source, station))
    return points, 9 * length / SPEED * _sine_mean(lag) / len(lag)


def paraxial_bounce(source, station, period, power=20):
    """The same for SS between two points of the surface, from the optics of a concave mirror."""
    omega, bounce = (
        2 * np.pi / period,
        RADIUS * (source + station) / np.linalg.norm(source + station),
    )
    length = np.linalg.norm(bounce - source)
    cosine = length / (2 * RADIUS)
    along, x, y = _points(3, power) * [[length], [14], [14]] - [[0], [7], [7]]
    images = [1 / (power - 1 / length) for power in (2 / (RADIUS * cosine), 2 * cosine / RADIUS)]
    hessians = [(1 / along + 1 / (length - along - image)) / SPEED for image in images]
    lags = np.sign(hessians[0]) * x**2 + np.sign(hessians[1]) * y**2
    shape = np.where(hessians[0] * hessians[1] > 0, _sine_mean(np.abs(lags)), _cosine_mean(lags))
    weights = shape / np.pi * np.exp(-((np.hypot(x, y) / 6) ** 8)) * 14**2 * length / SPEED / len(x)
    offsets = [z * np.sqrt(2 / (omega * np.abs(m))) for z, m in zip((x, y), hessians, strict=True)]
    local = np.column_stack([along, *offsets])
    legs = [end + local @ np.array(_axes(end, bounce)) for end in (source, station)]
    return np.concatenate(legs), np.tile(weights, 2)


def exact_surface(source, station, wavelength, power=18):
    """Points, and km at each, of √k sin(k·detour + π/4) √(sin Δ / (2π sin Δ₁ sin Δ₂))."""
    first, last = source / RADIUS, station / RADIUS
    arc, pole = np.arccos(first @ last), _axes(first, last)[2]
    along, height = _points(2, power) * [[arc + 0.6], [1.6]] - [[0.3], [0.8]]
    flat = np.sqrt(1 - height**2)
    local = np.column_stack([flat * np.cos(along), flat * np.sin(along), height])
    points = local @ np.array([first, np.cross(pole, first), pole])
    legs = np.arccos(points @ first), np.arccos(points @ last)
    deviations = np.linspace(-4, 4, 161)
    k, band = 2 * np.pi * RADIUS / wavelength * (1 + 0.2 * deviations), np.exp(-(deviations**2) / 2)
    detours = np.linspace(0, 8 * wavelength / RADIUS, 2000)
    waves = np.sin(np.outer(detours, k) + np.pi / 4) @ (k**0.5 * band) / band.sum()
    kernel = np.interp(sum(legs) - arc, detours, waves, right=0)
    kernel *= np.sqrt(np.sin(arc) / (2 * np.pi * np.sin(legs[0]) * np.sin(legs[1])))
    return RADIUS * points, RADIUS * kernel * (arc + 0.6) * 1.6 / len(points)


def both(starts, ends, grid, period, **flags):
    """The problem of kernels, with no row scaled; then its matrix and the rays', in seconds."""
    given = {"delay": np.zeros(len(starts)), "keep_partial": True, **flags}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*leaves the grid")
        rays = distinv.problem_from_paths(starts, ends, grid, **given)
        kernels = distinv.problem_from_paths(
            starts, ends, grid, kernel="finite-frequency", period=period, **given
        )
    return kernels, *(-100 * one.to_sparse().toarray().astype(float) for one in (kernels, rays))


def _differences(grid, rows, points, weights):
    exact = binned(grid, points, weights)
    return [np.linalg.norm(row - exact) / np.linalg.norm(exact) for row in rows]


def errors(earth, degrees, km, power):
    """For each case, how far the kernel's row and the ray's lie from the independent one."""
    found, grid = {}, f"latlon:{degrees}"
    cases = [("S", (3, 1, 600), (41, 71), period) for period in (10, 20, 40)]
    cases += [("s", (3, 1, 2000), (9, 7), 20), ("SS", (3, 1, 0), (41, 131), 20)]
    phases, starts, ends, periods = zip(*cases, strict=True)
    flags = {"phase": phases, "earth_model": earth, "depths": [*range(0, 2801, km), 2891]}
    problem, *rows = both(starts, ends, grid, periods, **flags)
    for (phase, start, end, period), *own in zip(cases, *rows, strict=True):
        formula = paraxial_bounce if phase == "SS" else exact_body
        points = formula(position(*start), position(*end), period, power + (phase == "SS"))
        found[f"{phase} at {period} s"] = _differences(problem.grid, own, *points)
    periods = 50, 150
    problem, *rows = both([(3, 1)] * 2, [(41, 71)] * 2, grid, periods, reference_velocity=4)
    for period, *own in zip(periods, *rows, strict=True):
        points, km = exact_surface(position(3, 1), position(41, 71), 4 * period, power)
        found[f"surface wave at {period} s"] = _differences(problem.grid, own, points, km / 4)
    return found


def healing(earth):
    """By the km travelled past a small anomaly, our delay and Born's as shares of the ray's.

    The anomaly is a Gaussian of 70 km deviation, 600 km above the source of a wave of 20 s.
    """
    distances, end = (200, 600, 2000), (0.25, 0.26)
    starts = [(0.25, 0.25, distance + 600) for distance in distances]
    flags = {"phase": "s", "earth_model": earth, "depths": range(0, 2751, 50)}
    problem, *rows = both(starts, [end] * 3, "latlon:0.5", 20, region=(-5, 5, -5, 5), **flags)
    grid, found = problem.grid, {}
    centres = (RADIUS - grid.centres[:, 2:]) * grid.directions
    for distance, start, kernel, ray in zip(distances, starts, *rows, strict=True):
        model = np.exp(-np.sum((centres - position(0.25, 0.25, distance)) ** 2, axis=1) / 2 / 70**2)
        exact = binned(grid, *exact_body(position(*start), position(*end), 20, 17))
        found[distance] = kernel @ model / (ray @ model), exact @ model / (ray @ model)
    return found
