import pytest


@pytest.fixture(autouse=True)
def unoptimised(quick_compiling):
    """A sweep takes seconds to compile for each shape, and milliseconds to run on these tables."""
