"""Make, assign and compare copies of Functions and Constants, to put in their place in a form."""

from collections.abc import Iterable
from typing import Any, TypeAlias
from weakref import WeakSet

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, stop_annotating

from .._backend.real_space import is_real

Input: TypeAlias = fd.Function | fd.Constant
#: The attribute in which a Constant or a Function keeps its `DependentConstant`s.
DEPENDENTS = "nitsche_vms_dependents"


class StableConstant(fd.Constant):
    """A Constant whose value never changes the signature of a form.

    UFL sorts the operands of sums and products by their `repr`, and that of Firedrake's Constant
    starts with its value. A form that is built again with new values could then compile again.
    """

    def __repr__(self) -> str:
        return f"StableConstant({self.count():012})"


class DependentConstant(StableConstant):
    """A Constant with the value ``rule(source)``, where `source` is a scalar such as the time.

    `assign` keeps it up to date. If `copies_of` copies both, one copy depends on the other.
    """

    def __init__(self, source: Input, rule: Any) -> None:
        super().__init__(rule(number_in(source)))
        self.source, self.rule = source, rule
        vars(source).setdefault(DEPENDENTS, WeakSet()).add(self)

    def update(self) -> None:
        """Take the value that belongs to the present value of the source."""
        self.dat.data[:] = self.rule(number_in(self.source))


def dependents_of(source: Input) -> Iterable[DependentConstant]:
    """Return the Constants whose values follow from that of `source`."""
    return vars(source).get(DEPENDENTS, ())


def update_dependents(source: Input) -> None:
    """Update the Constants whose values follow from that of `source`."""
    for dependent in dependents_of(source):
        dependent.update()


def is_uniform(value: object) -> bool:
    """Return whether `value` is a Constant, or a Function in the "R" space."""
    return is_real(value) or isinstance(value, fd.Constant)


def copies_of(items: Iterable[Input]) -> dict[Input, Input]:
    """Return a copy of each item, as a mapping for `ufl.replace`. The tape sees none of this."""
    copies: dict[Input, Input] = {}
    with stop_annotating():  # in the order of their counts, by which UFL numbers them
        for item in sorted(items, key=lambda item: (isinstance(item, fd.Constant), item.count())):
            copies[item] = _copy(item, copies)  # a source comes before its dependents
    return copies


def _copy(item: Input, earlier: dict[Input, Input]) -> Input:
    if isinstance(item, DependentConstant) and item.source in earlier:
        return DependentConstant(earlier[item.source], item.rule)
    if isinstance(item, fd.Constant):
        return StableConstant(item.dat.data_ro.reshape(item.ufl_shape))
    if item.function_space().component is not None:  # which Firedrake cannot copy
        return fd.Function(item.function_space().collapse(), val=item.dat.data_ro_with_halos.copy())
    return item.copy(deepcopy=True)


def assign(target: Input, value: Input | ArrayLike) -> None:
    """Assign to a Function or a Constant. If the tape is running, it records the Function's.

    A `DependentConstant` ignores `value`, so that it always agrees with its own source.
    """
    if isinstance(target, DependentConstant):
        target.update()
    elif isinstance(target, fd.Function) and annotate_tape():
        target.assign(value)
        # Firedrake lets a copy borrow its source's checkpoint, which a schedule may clear.
        target.block_variable.save_output(overwrite=True)
    elif isinstance(value, Input):  # a hundred times as fast as Function.assign on a small mesh
        for part, source in zip(target.subfunctions, value.subfunctions, strict=True):
            part.dat.data[:] = source.dat.data_ro
    else:
        target.dat.data[:] = value
    update_dependents(target)


def number_in(value: Input) -> float:
    """Return the value of a scalar Constant or "R" Function, far faster than ``float`` does."""
    return float(value.dat.data_ro[0])


def differ(first: Input, second: Input) -> bool:
    """Return whether the values that this rank owns differ."""
    parts = zip(first.subfunctions, second.subfunctions, strict=True)
    return not all(np.array_equal(a.dat.data_ro, b.dat.data_ro) for a, b in parts)
