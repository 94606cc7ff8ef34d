"""The glue for GAMSPy, which loads the same libraries as GAMS."""
