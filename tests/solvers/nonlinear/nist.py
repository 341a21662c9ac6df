"""NIST's nonlinear regression problems: their models, and a reader for their files."""

import re
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

from tests.support import reference


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5)
    )


def _lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b, x):
    above, below = np.array_split(b, 2)
    return np.polyval(above[::-1], x) / (1 + x * np.polyval(below[::-1], x))


def _enso(b, x):
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(
        c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, heat: b[0] - b[1] * x * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    **dict.fromkeys(("BoxBOD", "Misra1a"), _saturation),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _chwirut),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _lanczos),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
}


class Regression(NamedTuple):
    residual: object
    far: np.ndarray
    near: np.ndarray
    certified: np.ndarray

    def jacobian(self, b):
        """Exact to rounding, by complex steps."""
        return np.column_stack(
            [self.residual(b + 1e-100j * unit).imag * 1e100 for unit in np.eye(len(b))]
        )

    def digits(self, b):
        return -np.log10(np.abs(b / self.certified - 1).max() + 1e-16)


def regression(name):
    text = reference(f"nist/{name}.dat").read_text()
    far, near, certified, _ = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return Regression(lambda b: MODELS[name](b, *x) - y, far, near, certified)
