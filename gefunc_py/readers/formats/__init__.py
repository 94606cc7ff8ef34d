"""Opens the sources that are not text: workbooks, GAMS's data and Python's objects."""
