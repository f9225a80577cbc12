"""What every other folder may need, and that knows nothing of the method.

`parallel` makes ranks agree, `watch` notices changed data, `points` finds points in a mesh, and
`notices` warns at the user's line.
"""
