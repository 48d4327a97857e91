"""The module that mpi-sppy's generic_cylinders is given. Users type its path, so it stays here."""
