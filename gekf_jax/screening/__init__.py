"""Faults that show in the arrays of a log, whatever file they came from. NumPy only."""
