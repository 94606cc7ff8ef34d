"""Reads the files and objects in which users keep parameters, points, bounds, symbols and patterns.

`parameters`, `vectors`, `symbols` and `patterns` are the entry points. Values take three steps:

1. `sources` opens the source, with `encoding` or one of the `formats`. A text or a sheet becomes a `Grid`.
2. The source becomes `records`. For a grid, `tables` finds them with the `grammar` and a `vocabulary`.
3. `placement` matches the records' `labels` with the elements of a symbol.
"""
