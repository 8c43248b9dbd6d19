import os

import pytest
from hypothesis import settings

from rmq import _core

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=_core.kernel_paths())
def kernel_path(request):
    """Run a test on every instruction set that the processor has."""
    original = _core.kernel_path()
    _core.use_kernel_path(request.param)
    yield request.param
    _core.use_kernel_path(original)
