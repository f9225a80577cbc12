"""The categories of the package's warnings, and the two ways to issue one.

A category stands for what the user must change. Each warning points at the line in the user's code
that caused it.
"""

import os
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path

SKIPPED_MODULES = ("pyadjoint", "contextlib", "collections")


class NitscheVMSWarning(UserWarning):
    """The base class of the package's warnings. The computation goes on, but may be wrong.

    Each warning belongs to a subclass, which says what you have to change.

    Examples
    --------
    Stop at any warning of the package, except those about the mesh and the step size:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", NitscheVMSWarning)
    ...     warnings.simplefilter("ignore", ResolutionWarning)
    ...     V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
    ...     phi = NitscheVMSProblem(V, 1, 0.01, dirichlet={1: 0, 2: 1}).solve()
    """


class BoundaryWarning(NitscheVMSWarning):
    """Change a boundary condition, or the markers in ``walls`` and ``outlets``."""


class FormulationWarning(NitscheVMSWarning):
    """Rewrite a term of your equations, such as a reaction rate that is unphysical below zero."""


class ResolutionWarning(NitscheVMSWarning):
    """Use a finer mesh, thin cells at a wall, better resolved data or shorter time steps."""


class SolverWarning(NitscheVMSWarning):
    """Change how the equations are solved: the options, the time scheme or the initial guess."""


class VelocityWarning(NitscheVMSWarning):
    """Give the problem another velocity, usually one that is divergence-free on its mesh."""


class WarnOnce:
    """Gives at most one warning about each subject, such as a marker or a field.

    Python's own filter cannot do that, since it compares texts, and ours contain numbers. The owner
    of this object decides what "once" means: keep it for the life of a problem, or of one run.
    """

    def __init__(self) -> None:
        self._subjects: set[Hashable] = set()

    def has_warned(self, about: Hashable = None) -> bool:
        """Return whether this subject has had its warning, so that a costly test can be skipped."""
        return about in self._subjects

    def warn(self, message: str, category: type[NitscheVMSWarning], about: Hashable = None) -> None:
        """Issue the warning, unless its subject has had one.

        If a filter turns the warning into an error, it does not count, and is raised again.
        """
        if about not in self._subjects:
            warn(message, category)
            self._subjects.add(about)


def warn(message: str, category: type[NitscheVMSWarning]) -> None:
    """Issue a warning at the user's line: the one that called into this package.

    To find that line, we walk up the call stack and skip the frames of this package, and those of
    pyadjoint, contextlib and collections.abc. Their decorators, context managers and generator
    methods can lie between the user's code and ours.
    """
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").partition(".")[0] in SKIPPED_MODULES
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
