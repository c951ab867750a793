"""The small part of MATLAB that case files use, and its .mat files. Nothing is ever executed."""

from ldfjax.io.matlab.interpreter import evaluate_file
from ldfjax.io.matlab.matfile import is_mat_file, read_mat_file

__all__ = ["evaluate_file", "is_mat_file", "read_mat_file"]
