import pytest

from tests.hosts.gams import solvers


@pytest.fixture(params=["stand_in", "real"])
def level_of(request):
    """Solves a GAMS program, and gives the level of a variable."""
    if request.param == "real" and (reason := solvers.why_no_gams()):
        pytest.skip(reason)
    return getattr(solvers, request.param)
