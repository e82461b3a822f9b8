import runpy

import pytest

from tests.support.files import ROOT

lowest_versions = runpy.run_path(str(ROOT / "scripts" / "lowest_versions.py"))["lowest_versions"]

PYPROJECT = """
[project]
dependencies = ["Some-Qt>=6.7,!=6.9.1", "b[c]>=2,<3; python_version >= '3.11'"]
[project.optional-dependencies]
analysis = ["d >= 1.10"]
lsl = []
test = ["unbounded"]
"""


def test_lower_bounds_become_exact_and_the_rest_is_kept():
    assert lowest_versions(PYPROJECT) == {
        "some-qt": "Some-Qt==6.7,!=6.9.1",
        "b": "b[c]==2,<3; python_version >= '3.11'",
        "d": "d == 1.10",
    }


def test_a_dependency_with_no_lower_bound_is_refused():
    with pytest.raises(SystemExit, match='give "e<2" a lower bound'):
        lowest_versions(PYPROJECT.replace("lsl = []", 'lsl = ["e<2"]'))
