"""Tables of paths, cells and values, as people save them."""
