"""Formulas over the columns of a table. They are parsed and evaluated here, and can run no code."""
