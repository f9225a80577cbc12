"""The user's arguments, checked for type, shape and mesh, and converted to UFL.

- `spaces` checks the function space, and `unknowns` the Function that a solve updates.
- `coefficients` converts numbers, arrays and expressions to UFL.
- `marker` checks the type of a marker, and `walls` recognises the Submesh of a boundary.
- `roots` and `overflow` rewrite the data so that they and their derivatives stay finite.
- `derivatives` warns of second derivatives that are zero in each cell.
- `point_source` builds a Dirac source for the argument `f`, and `time_series` an expression
  for a table of values in time.

Checks that need the values of the data are in `_checks`, and boundary conditions in `_boundary`.
"""
