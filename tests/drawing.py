"""What `test_combinations.py` draws: structures, which need kernels, and numbers, which do not."""

import random
from itertools import combinations
from typing import NamedTuple

from hypothesis import strategies as st

DIMENSIONS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "prism": 3,
    "hexahedron": 3,
}
SIMPLICES = ("interval", "triangle", "tetrahedron")

FEATURES = {
    "cell": tuple(DIMENSIONS),
    "degree": (1, 2, 3),
    "model": ("augmented", "classical", "fitted", "galerkin", "exact"),
    "coupling": ("linear", "diffusivity", "kinetics", "species", "interface"),
    "time": ("steady", "capacity", "storage"),
    "inlet": ("dirichlet", "neumann", "robin"),
    "outlet": ("dirichlet", "robin", "outlets neumann"),
    "sides": ("dirichlet", "neumann", "walls dirichlet", "walls robin"),
    "data": ("formulas", "uniform", "computed"),
    "conservative": (False, True),
    "axisymmetric": (False, True),
    "layered": (False, True),
}
#: Without what is slowest to compile, and the model that is for one dimension alone.
QUICK = FEATURES | {
    "cell": ("interval", "triangle", "quadrilateral"),
    "coupling": ("linear", "species", "interface"),
    "time": ("steady", "storage"),
    "degree": (1, 2),
    "model": ("augmented", "classical", "fitted"),
}


class Structure(NamedTuple):
    """One value of each feature. It decides the forms."""

    cell: str
    degree: int
    model: str
    coupling: str
    time: str
    inlet: str
    outlet: str
    sides: str
    data: str
    conservative: bool
    axisymmetric: bool
    layered: bool

    def __str__(self):
        words = [name if value is True else value for name, value in self._asdict().items()]
        return "-".join(str(word).replace(" ", "_") for word in words if word)

    @property
    def dimension(self):
        return DIMENSIONS[self.cell]

    @property
    def refusals(self):
        """Words for each reason that the manual gives to refuse this."""
        nodal = self.coupling in ("kinetics", "species") and self.degree > 1
        has_triangles = self.cell in ("triangle", "tetrahedron", "prism")
        reasons = {
            "sliced into layers": self.layered and self.cell not in SIMPLICES,
            "axisymmetric=True": self.axisymmetric and self.dimension == 3,
            "exact": self.model == "exact" and (self.dimension > 1 or self.axisymmetric),
            "kinetics": nodal and (has_triangles or self.axisymmetric),
        }
        return [words for words, holds in reasons.items() if holds]

    @property
    def can_be_stated(self):
        """Firedrake has no Submesh of an extruded mesh, and cannot mark a hexahedron's facets."""
        return not (self.coupling == "interface" and self.cell in ("prism", "hexahedron"))


def covering(features, count, wanted):
    """Return wanted structures, each with the most values, then pairs, that those before lack.

    So few can be compiled that independent draws would leave whole features out.
    """
    generator = random.Random(0)
    pool = [Structure(*map(generator.choice, features.values())) for _ in range(2000)]
    pool = [structure for structure in pool if structure.can_be_stated and wanted(structure)]
    chosen, seen = [], set()

    def groups(structure, size):
        return set(combinations(enumerate(structure), size))

    for _ in range(count):
        chosen.append(max(pool, key=lambda s: [len(groups(s, size) - seen) for size in (1, 2)]))
        seen |= groups(chosen[-1], 1) | groups(chosen[-1], 2)
        pool.remove(chosen[-1])
    return chosen


class Numbers(NamedTuple):
    """A problem's numbers, in units of the box, the flow and the solution."""

    kappa: float
    reaction: float
    transfer: float
    nonlinearity: float
    contrast: float
    resistance: float
    slope: float
    step: float
    start: float


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    level: float = 1.0


# Hypothesis begins with the first value of each list, so none of these is a trivial one.
numbers = st.builds(
    Numbers,
    kappa=st.sampled_from([0.02, 1e-4, 1e-3, 0.3, 10]),
    reaction=st.sampled_from([0.5, 1e-2, 30]),
    transfer=st.sampled_from([2, 1e-2, 1e3]),
    nonlinearity=st.sampled_from([0.3, 0.01, 1]),
    contrast=st.sampled_from([2, 0.25, 1]),
    resistance=st.sampled_from([0.5, 0, 100]),
    slope=st.sampled_from([0.6, -0.2, 1.5]),
    step=st.sampled_from([0.2, 0.01, 1]),
    start=st.sampled_from([0, 1]),
)
units = st.builds(
    Units,
    length=st.sampled_from([1e-6, 1e-3, 40, 1e6]),
    time=st.sampled_from([1e4, 1e-7, 0.03, 1e10]),
    level=st.sampled_from([1e-12, 1e-3, 300, 1e20]),
)
bounds = st.sampled_from(["balanced", None, "clipped"])
