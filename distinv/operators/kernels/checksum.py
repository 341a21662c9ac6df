"""A checksum of rows that adds up over any split of them."""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel


@kernel
def _mix(word: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@kernel
def checksum_rows(starts: Array, columns: Array, value_bits: Array, first: int) -> np.uint64:
    """The sum, modulo 2⁶⁴, of a hash of each nonzero's row, column and float64 bits."""
    total = uint64(0)
    for row in range(starts.size - 1):
        row_key = _mix(uint64(first + row + 1))
        for k in range(starts[row], starts[row + 1]):
            if value_bits[k] << uint64(1):  # a stored zero, of either sign, is no entry
                total += _mix(_mix(row_key + uint64(columns[k])) ^ value_bits[k])
    return total
