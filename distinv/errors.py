"""The error that users are meant to see."""


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy.

    Under MPI it is raised on every rank.

    Examples
    --------
    >>> import distinv
    >>> try:
    ...     distinv.Problem([[1, 0], [0, 1]], [1, 2, 3])
    ... except distinv.InputError as error:
    ...     print(error)
    data: 3 values, but 2 are needed. Give one value per row of the matrix.
    """
