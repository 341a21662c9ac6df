"""What every result can do: print a summary, draw itself, and become an xarray Dataset.

The work is done in later layers, which are imported on use.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from distinv.arrays import Array

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from distinv.io.results.dataset import Dataset


class Presentable:
    def plot(
        self, kind: str | None = None, *, ax: "Axes | None" = None, **options: object
    ) -> "Figure":
        """Draw the result.

        Parameters
        ----------
        kind : str, optional
            As for `distinv.plot`. By default, the figure that suits the result.
        ax : matplotlib Axes, optional
            Where to draw a single panel.
        **options
            The other arguments of `distinv.plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import distinv
        >>> fit = distinv.solve(distinv.Problem([[1, 0], [0, 1]], [2, 4]), lam=1.0)
        >>> type(fit.plot("residuals")).__name__
        'Figure'
        """
        from distinv.figures.drawing import plot

        return plot(self, kind, ax=ax, **options)  # type: ignore[arg-type]

    def to_xarray(
        self, *, regular: bool = False, field: str | None = None, spacing: float | None = None
    ) -> "xarray.Dataset":
        """The result's variables, as its file has them.

        Parameters
        ----------
        regular : bool, optional
            Put them on a regular grid, on which `.sel` and `.plot()` work. Each node takes the
            value of the cell that it lies in.
        field : str, optional
            Give this field alone.
        spacing : float, optional
            Of that regular grid: degrees on a sphere, and else in the grid's unit. By default
            every cell has a node.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> import distinv
        >>> fit = distinv.solve(distinv.Problem([[1, 0], [0, 1]], [2, 4]), lam=1.0)
        >>> fit.to_xarray().model.dims
        ('cell',)
        """
        from distinv.io.exports.labelled import to_xarray

        return to_xarray(self, regular=regular, field=field, spacing=spacing)

    def _dataset(self) -> "Dataset":
        from distinv.io.results.known import dataset_of

        return dataset_of(self)

    def _summary(self) -> Iterator[str]:
        """The lines that `print` adds to the `repr`."""
        return iter(())

    def __str__(self) -> str:
        return "\n  ".join([repr(self), *self._summary()])

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": str(self)}


def range_line(name: str, values: Array, units: str = "") -> str:
    """A line of a summary."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return f"{name}: no values"
    low, middle, high = np.percentile(finite, [0, 50, 100])
    return f"{name}: {low:.3g} to {high:.3g}, median {middle:.3g} {units}".rstrip()
