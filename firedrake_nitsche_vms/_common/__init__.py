"""Small tools that any other folder may need, and that know nothing of the method.

- `changes` notices when the values behind a form have changed, and `copies` copies those values.
- `errors` has the exceptions that the solvers tell apart, `log` has the logger, and `notices`
  has the categories of warnings, and issues each at the line in the user's code.
- `parallel` makes all MPI ranks agree on a condition or a number.
- `points` finds points in a mesh, and `point_values` evaluates expressions there.
"""
