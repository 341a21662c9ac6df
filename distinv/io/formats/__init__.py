"""Other programs' matrices and vectors, one format to a file. `known.py` lists them."""
