"""Linear maps: the row-block matrix, its kernels, and operators on the model."""
