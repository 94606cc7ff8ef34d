"""Finds the records in a grid of cells, whether it comes from a text file, a sheet or a DataFrame."""
