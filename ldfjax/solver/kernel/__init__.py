"""The loops of the method, written once for Numba to compile for any target."""
