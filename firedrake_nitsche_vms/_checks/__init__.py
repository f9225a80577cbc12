"""Checks that need the values of the data or the solution, and run again when these change.

- `values` raises if data are not finite or have the wrong sign.
- `uniqueness` raises if the assembled matrix shows that the solution is not unique.
- `leaks` warns of flow across the boundary that is probably not intended. It first tries
  `sampling`, which evaluates the velocity with NumPy and so compiles no form.
- `walls` raises if the Submesh of a wall does not fit its parent mesh.
- `sinks` warns of a concentration that a sink has made negative.
- `divergence` measures the error in a computed velocity's divergence, and `divergence_warning`
  warns if it spoils the solution.
- `wall_values` estimates the error of the value on a wall whose layer the cells miss, and
  `wall_value_warning` warns if it is large. At a membrane, `profile` looks beyond the first cell.
- `layer_advice` says what to do about thick cells at a wall, and warns where layers cannot help.
- `frozen_flow` warns if a projected velocity was made from an unknown, which it cannot follow.
"""
