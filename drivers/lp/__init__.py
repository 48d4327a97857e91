"""Compiling Pyomo stages to matrices, and building LPs from those matrices in HiGHS."""
