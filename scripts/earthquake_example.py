"""Locate earthquakes together with the velocity model that their rays cross.

    mpiexec -n 2 python scripts/earthquake_example.py

A vertical section, 60 by 24 km, has stations on the surface and in two boreholes. The unknowns are
the log slowness at 40 nodes, and each event's position and origin time. Rays are straight, but they
move with the events, so the matrix itself depends on the model. One pick in twenty is a blunder.
"""

import numpy as np
from mpi4py import MPI
from scipy import sparse

import distinv

EVENTS, SLOWNESS, PICK_ERROR = 30, 1 / 6.0, 0.02
NODE_X, NODE_DEPTH = np.linspace(0, 60, 10), np.linspace(0, 24, 4)
NODES = NODE_X.size * NODE_DEPTH.size
surface = [(x, 0) for x in np.linspace(1, 59, 14)]
stations = np.array(surface + [(x, depth) for x in (0, 60) for depth in (5, 11, 17, 23)])

# Each rank takes its own picks. Random numbers are drawn for all, so any rank count gives the same.
comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
picks = np.array_split(np.arange(EVENTS * len(stations)), comm.size)[comm.rank]
event, station = np.divmod(picks, len(stations))


def split(model):
    """Log slowness over the reference; and x, depth and origin time for each event."""
    return model[:NODES], model[NODES:].reshape(EVENTS, 3)


def interpolation(positions, nodes):
    weights = np.exp(-(((positions[..., None] - nodes) / (nodes[1] - nodes[0])) ** 2))
    return weights / weights.sum(axis=-1, keepdims=True)


def time_by_node(model, shift=0.0):
    """A row for each pick. It sums to the travel time, and is that time's gradient at the nodes."""
    anomaly, sources = split(model)
    starts = sources[event, :2] + shift
    rays = stations[station] - starts
    points = starts + (np.arange(16)[:, None, None] + 0.5) / 16 * rays
    across, down = interpolation(points[..., 0], NODE_X), interpolation(points[..., 1], NODE_DEPTH)
    weights = (down[..., None] * across[..., None, :]).reshape(16, len(picks), NODES)
    times = SLOWNESS * np.exp(weights @ anomaly) * np.linalg.norm(rays, axis=1) / 16
    return np.einsum("sp,spn->pn", times, weights)


def arrivals(model, shift=0.0):
    return time_by_node(model, shift).sum(axis=1) + split(model)[1][event, 2]


def jacobian(model):
    # A pick depends on one event, so one shift of all events gives a derivative for every pick.
    slopes = [(arrivals(model, h) - arrivals(model, -h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    values = np.column_stack([*slopes, np.ones(len(picks))]).ravel()
    places = np.repeat(np.arange(len(picks)), 3), (3 * event[:, None] + np.arange(3)).ravel()
    by_source = sparse.csr_array((values, places), shape=(len(picks), 3 * EVENTS))
    return sparse.hstack([sparse.csr_array(time_by_node(model)), by_source])


true_anomaly = 0.08 * np.outer(np.cos(NODE_DEPTH / 16), np.sin(NODE_X / 10)).ravel()
true_sources = random.uniform([5, 4, -1], [55, 20, 1], (EVENTS, 3))
noise = PICK_ERROR * random.standard_normal(EVENTS * len(stations))
noise += (random.random(noise.size) < 0.05) * random.uniform(0.5, 2.0, noise.size)
observed = arrivals(np.append(true_anomaly, true_sources)) + noise[picks]
start = np.append(np.zeros(NODES), np.tile([30.0, 12.0, 0.0], EVENTS))

for name, misfit in (("least squares", 2), ("Huber", "huber")):
    fit = distinv.solve_nonlinear(
        lambda model: arrivals(model) - observed,
        start,
        jacobian,
        sigma=PICK_ERROR,
        misfit=misfit,
        smooth=1 / 0.05**2,
        roughness=sparse.eye_array(NODES, start.size),  # damps the slowness, and not the events
        tol=1e-5,
    )
    anomaly, sources = split(fit.model)
    mislocation = np.median(np.linalg.norm((sources - true_sources)[:, :2], axis=1))
    error = np.linalg.norm(anomaly - true_anomaly) / np.linalg.norm(true_anomaly)
    if comm.rank == 0:
        print(
            f"{name}: {fit.reason} after {fit.iterations} iterations; median mislocation "
            f"{mislocation:.2f} km; slowness error {100 * error:.0f} %"
        )
