"""Compiled loops over plain arrays."""

# Twice the most by which float(x) * 1e6 can differ from the decimal x * 10**6, relatively.
FLOAT_ERROR = 2.0**-51
