"""The user's arguments, checked for type, shape and mesh, and turned into UFL.

It offers `sources`, `spaces`, `coefficients` and `bounds`, and `boundaries`, which cuts the
boundary into pieces by its `markers`. `joining` lets pieces share a kernel, by a `colouring`.
`facets` reads the boundary's geometry, and `roots` makes data safe at zero.
"""
