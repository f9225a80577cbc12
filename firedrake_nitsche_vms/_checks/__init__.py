"""Checks that need the values of the data, and so run again when these change.

`values` raises for NaN and wrong signs, `leaks` warns of flow through the boundary, by `sampling`
it where it can, and `uniqueness` reads the assembled matrix. `fluxes` warns of a solution's thin
`layers` and of the `divergence` of its flow, and `sinks` of a root below zero.
"""
