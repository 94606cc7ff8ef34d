"""The checks of a library of equations: its protocol, pattern, values and derivatives."""
