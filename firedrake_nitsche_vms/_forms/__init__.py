"""The finite element method, written in UFL. Nothing here solves a global system.

The method combines Nitsche's weak Dirichlet conditions with variational multiscale (VMS)
stabilisation. "The paper" is the one that the README cites, and docs/theory.md has all formulas.

- `weak_form` has the class `WeakForm`, which the rest of the package uses. It integrates the
  integrands in `terms` with the `measures`.
- `parameters` has τ, γ and β. It takes cell sizes from `geometry`, and the exact one-dimensional
  values from `exact`.
- `lumping`, `penalty_floor` and `interface_terms` extend the paper to fast reactions, to a κ that
  vanishes with φ, and to two materials in contact. `lumped_form` is the weak form in time for such
  reactions, and `reactions` has its weight for several species.
- `densities` has the diffusive flux per unit area that each boundary condition implies.
- `wall_flow` averages the coefficients along a wall, and gives the layers that they make there.
- `solids` does so for the surface of a solid inside the field.
- `walls` adjusts the sources of a species that lives on a Submesh of a curved boundary.
- `sources`, `stability` and `thickness` derive diagnostics from a weak form: the total source, the
  stability report and the thickness of boundary layers.
"""
