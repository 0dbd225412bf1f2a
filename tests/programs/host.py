"""Loads what the arguments name, in order and privately: mpi4py, or a plug-in and its function."""

import ctypes
import importlib
import sys

functions = []
for name in sys.argv[1:]:
    if name == "mpi4py":
        importlib.import_module("mpi4py.MPI")
    else:
        path, function = name.split(":")
        functions.append(ctypes.CDLL(path)[function])
for function in functions:
    function()
