"""How fast the layers along a wall grow, and a thickness that carries that advice with it."""

from typing import Any

import numpy as np

#: A level's distance from the wall, divided by that of the level before. With the coarser grading
#: 2.5, the fluxes of linear elements are wrong by 2%.
DEFAULT_GROWTH = 1 / 0.55


class LayerThickness(float):
    """The thickness of a first layer, with the `growth` that the following layers need.

    `layer_thickness` returns this, and `layered_mesh` reads it. A multiple keeps the growth, so
    that a thinner first layer never gives a coarser mesh.
    """

    growth: float

    def __new__(cls, thickness: float, growth: float = DEFAULT_GROWTH) -> "LayerThickness":
        self = super().__new__(cls, thickness)
        self.growth = growth
        return self

    def __mul__(self, factor: Any) -> Any:
        return self._with_growth(super().__mul__(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self._with_growth(super().__truediv__(divisor))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Keep the growth if a NumPy number is the left factor, which bypasses `__rmul__`."""
        plain = [float(x) if isinstance(x, LayerThickness) else x for x in inputs]
        result = getattr(ufunc, method)(*plain, **kwargs)
        is_multiple = ufunc is np.multiply and isinstance(result, np.floating)
        return self._with_growth(result) if is_multiple else result

    def _with_growth(self, result: Any) -> Any:
        return result if result is NotImplemented else LayerThickness(result, self.growth)
