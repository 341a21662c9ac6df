"""What the experiments share: options, test problems, counted runs, tables and figures."""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import distinv
from distinv.parallel.communicator import communicator

FISTA = {"method": "fista", "restart": False}
IRLS_PUBLISHED = {
    "method": "irls",
    "reweighting": "classic",
    "inner_steps": 5,
    "width_rule": "step",
}
CONV_PUBLISHED = {
    "method": "conv",
    "shrink": "soft",
    "width_rule": "geometric",
    "line_search": "taylor",
}
CONV_DEFAULT = {"method": "conv"}
SPARSE_METHODS = {
    "FISTA": FISTA,
    "CONV-CG published": CONV_PUBLISHED,
    "CONV-CG default": CONV_DEFAULT,
}


class Quiet(distinv.Watch):
    """The papers stop after a few iterations on purpose, which is no cause for a warning."""

    def warn(self, message):
        pass


class Experiment:
    """One run of a script. Every rank computes; rank 0 writes."""

    def __init__(self, name, description, trials):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("-o", "--output", type=Path, default=Path("experiments-output"))
        parser.add_argument("--quick", action="store_true", help="a small size, for a check")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--trials", type=int, help=f"random problems [default: {trials}]")
        options = parser.parse_args()
        if options.seed < 0 or (options.trials is not None and options.trials < 1):
            parser.error("give a seed of at least 0, and at least 1 trial")
        self.quick, self.seed, self._stem = options.quick, options.seed, options.output / name
        self.trials = options.trials or (1 if self.quick else trials)

    def size(self, full, quick):
        return quick if self.quick else full

    def randoms(self):
        """One generator for each trial."""
        return [np.random.default_rng([self.seed, trial]) for trial in range(self.trials)]

    def finish(self, figure, header, rows):
        if not communicator().is_root:
            return
        self._stem.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(self._stem.with_suffix(".png"), dpi=110)
        lines = [
            header,
            *([cell if isinstance(cell, str) else f"{cell:.4g}" for cell in row] for row in rows),
        ]
        with self._stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(lines)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(map(str.ljust, line, widths)).rstrip())
        print(f"Wrote {self._stem}.png and .csv")


def panels(rows, columns, width=4.2, height=3.2):
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def show_image(axes, image, title, limits=(None, None), colours="viridis"):
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    return axes.imshow(image, cmap=colours, vmin=limits[0], vmax=limits[1], origin="lower")


def decaying_matrix(random, size, decades):
    """Square, with random singular vectors and singular values from 1 down `decades`."""

    def draw():
        u, v = np.linalg.qr(random.standard_normal((2, size, size)))[0]
        return (u * np.logspace(0, -decades, size)) @ v.T

    return communicator().broadcast(draw())  # the very same numbers on every rank


def sparse_signal(random, size, share):
    signal, count = np.zeros(size), max(1, round(share * size))
    signal[random.choice(size, count, replace=False)] = random.standard_normal(count)
    return signal


class Case(NamedTuple):
    problem: distinv.Problem
    truth: np.ndarray
    noise_norm: float
    back_data: np.ndarray
    """Aᵀb."""

    @property
    def top(self):
        """‖Aᵀb‖∞, which the papers scale their weights by."""
        return np.abs(self.back_data).max()


def noisy_case(random, matrix, truth, level):
    """With Gaussian noise of norm `level`·‖Ax‖."""
    clean, noise = matrix @ truth, random.standard_normal(len(matrix))
    noise_norm = level * np.linalg.norm(clean)
    data = communicator().broadcast(clean + noise * noise_norm / np.linalg.norm(noise))
    return Case(distinv.Problem(matrix, data), truth, noise_norm, data @ matrix)


def percent_error(model, truth):
    return 100 * np.linalg.norm(model - truth, axis=-1) / np.linalg.norm(truth)


def best_lambda(problem, truth, lambdas, model_of=lambda model: model, **settings):
    """The fit that comes nearest to the truth, so that each norm is seen at its best."""
    fits = [distinv.solve(problem, lam, watch=Quiet(), **settings) for lam in lambdas]
    errors = [percent_error(model_of(fit.model), truth) for fit in fits]
    return fits[communicator().broadcast(int(np.argmin(errors)))]


class Trace(NamedTuple):
    """One entry for each iterate, or for each λ of a path."""

    model: np.ndarray
    objective: np.ndarray
    passes: np.ndarray
    """Summed from the start, without the set-up before the first iteration at each λ."""


def iterates(problem, lam, settings, iterations, passes=np.inf, start=None):
    """The start and each iterate, up to a count of `iterations` or of `passes`."""
    seen = []

    def note(iterate):
        seen.append(iterate)
        return iterate.passes - seen[0].passes >= passes

    settings = {"penalty": 1, "start": start, **settings}
    fit = distinv.solve(problem, lam, max_iter=iterations, callback=note, watch=Quiet(), **settings)
    first = np.zeros(problem.shape[1]) if start is None else start
    rows = [(first, fit.history.objective[0], 0)]
    rows += [(one.model, one.objective, one.passes - fit.history.passes[0]) for one in seen]
    return Trace(*map(np.array, zip(*(row for row in rows if row[2] <= passes), strict=True)))


def along_path(problem, lambdas, settings, iterations, passes=np.inf):
    """The last iterate at each λ, which is also the start at the next."""
    model, spent, rows = None, 0, []
    for lam in lambdas:
        trace = iterates(problem, lam, settings, iterations, passes, model)
        model, spent = trace.model[-1], spent + trace.passes[-1]
        rows.append((model, trace.objective[-1], spent))
    return Trace(*map(np.array, zip(*rows, strict=True)))


def least_objectives(problem, lambdas):
    """F at the minimiser for penalty 1, proved to four digits, at each λ."""
    model, values = None, []
    for lam in lambdas:
        fit = distinv.solve(problem, lam, penalty=1, tol=1e-4, start=model)
        model = fit.model
        values.append(fit.objective)
    return np.array(values)


def residual_norms(problem, models):
    residuals = problem.matrix.forward(models.T) - problem.scaled_data[:, None]
    return np.sqrt(problem.comm.sum(np.sum(residuals**2, axis=0)))
