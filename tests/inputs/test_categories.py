"""Warnings can be filtered by their category, and are given once."""

import warnings

import firedrake as fd
import pytest

from firedrake_nitsche_vms import (
    BoundaryWarning,
    NitscheVMSProblem,
    NitscheVMSWarning,
    ResolutionWarning,
)


def test_a_warning_has_its_category_and_comes_once_from_the_users_line(V):
    a = fd.Constant([1.0, 0.0])
    problem = NitscheVMSProblem(V, a, fd.Constant(1.0), dirichlet={2: 0})
    with warnings.catch_warnings():
        warnings.simplefilter("error", NitscheVMSWarning)
        warnings.simplefilter("ignore", ResolutionWarning)
        for _ in range(2):  # an error does not go away at the second attempt
            with pytest.raises(BoundaryWarning, match="enters through marker 1"):
                problem.solve()
    with pytest.warns(UserWarning, match="enters through marker 1") as record:
        problem.solve()
    assert [each.filename for each in record] == [__file__]
    a.assign([2.0, 0.0])  # the text would now be another
    problem.solve()
