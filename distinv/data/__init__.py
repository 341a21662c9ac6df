"""The measurements that the demo inverts. LICENSE.txt, beside this file, has their terms."""

from importlib.resources import files

import numpy as np

from distinv.arrays import Array

CREDIT = "Rayleigh waves at 50 s, measured by Ekström (2011), doi:10.1111/j.1365-246X.2011.05225.x"


def rayleigh_paths() -> Array:
    """A row per path: lat1, lon1, lat2, lon2 in degrees, and the mean slowness in s/m."""
    # Paths share their ends and many values, so each distinct one is stored once.
    with files(__name__).joinpath("rayleigh_50s.npz").open("rb") as file, np.load(file) as stored:
        parts = ("source", "station", "slowness")
        return np.column_stack([stored[part][stored[f"{part}_of_path"]] for part in parts])
