"""All that relies on the internals of Firedrake, PyOP2 and UFL.

If an upgrade breaks one of these, a test in `tests/backend` or `tests/project` fails.

- `version` checks that this Firedrake will do, and `compiler` keeps GCC 15 from miscompiling.
- `assembly` repeats an assembly quickly, and `real_space` lets it use a number of another mesh.
- `evaluation` evaluates UFL with NumPy, and `expressions` rebuilds the nodes of an expression.
- `halos` marks an array as written, and `meshes` reads the topology of a mesh.
- `solve_blocks` adapts the blocks of pyadjoint's tape, and `solver_reuse` keeps a solver's matrix.
"""

from . import version  # noqa: F401  (first, as it checks Firedrake's version)

# isort: split
from . import compiler  # noqa: F401  (before any kernel of ours is compiled)
