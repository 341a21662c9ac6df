"""One file for each name that `--method` takes; `known.py` lists them."""
