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


@pytest.fixture(scope="session")
def dask_client():
    """Two worker processes on loopback, with no dashboard."""
    from distributed import Client, LocalCluster

    silent = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=silent,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
