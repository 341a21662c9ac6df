"""The INPUT arguments, and the flags that say how to read them, for any command."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from distinv.cli.job import FILE
from distinv.io.source import Source

_PARAMETERS = (
    click.argument("inputs", nargs=-1, required=True, type=FILE, metavar="INPUT..."),
    click.option(
        "--sigma",
        multiple=True,
        metavar="FILE|X",
        help="Data errors: one for each datum, or one for all. Repeat it for each data set.",
    ),
    click.option("--cells", type=FILE, metavar="FILE", help="Table of the cells' bounds."),
    click.option("--volumes", type=FILE, metavar="FILE", help="Each cell's volume."),
    click.option(
        "--fields",
        multiple=True,
        metavar="NAME,KEY=VALUE,...",
        help="Declare the next columns as one part of the model; repeat it for each part. Give "
        "cells=FILE, labels=FILE or size=N, and perhaps units, long-name, positive, prior-std, "
        "volumes, family, component, reference-velocity and velocity-units.",
    ),
    click.option(
        "--groups",
        multiple=True,
        metavar="NAME=FILE[:COLUMN]",
        help="Each datum's event, station or other group, as in station=picks.csv:sta. Give two "
        "columns, :A,B, for paths between stations. Repeatable.",
    ),
    click.option(
        "--data-weight",
        multiple=True,
        type=float,
        metavar="W",
        help="Divide a data set's errors by W. Repeat it for each data set.",
    ),
    click.option("--float32", is_flag=True, help="Store the matrix in single precision."),
    click.option("--model-name", metavar="TEXT", help="What the model is, for figures."),
    click.option("--model-units", metavar="TEXT", help="The model's units, for figures."),
    click.option(
        "--positive",
        type=click.Choice(["fast", "slow"]),
        help="What a positive model value means. Maps draw slow in red.",
    ),
    click.option("--data-units", metavar="TEXT", help="The data's units, for figures."),
    click.option(
        "--matrix-variable", metavar="NAME", help="The matrix in a file that holds several."
    ),
    click.option(
        "--data-variable",
        metavar="NAME",
        help="The variable, column or right-hand side that holds the data.",
    ),
    click.option(
        "--index-base",
        type=click.IntRange(0, 1),
        metavar="0|1",
        help="First index of text triplets, where the file leaves it open.",
    ),
    click.option(
        "--text-layout",
        type=click.Choice(["triplets", "dense", "indexed"]),
        help="Where a text matrix leaves it open: lines of `row column value`, whole rows, or "
        "whole rows after an index.",
    ),
    click.option(
        "--column-count",
        type=click.IntRange(min=1),
        metavar="N",
        help="Width of a matrix whose file does not state it.",
    ),
)


def problem_input(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add INPUT and the flags of `import` to a command, which gets them as one keyword `source`."""

    @wraps(command)
    def with_source(**options: Any) -> Any:
        source = Source(**{field.name: options.pop(field.name) for field in fields(Source)})
        return command(source=source, **options)

    for parameter in reversed(_PARAMETERS):
        parameter(with_source)
    return with_source
