import gc
import os

import pytest
from hypothesis import settings

# Each worker and subprocess inherits these; here NumPy may have loaded already. The arrays are
# small and xdist fills the cores, so more threads would only wait for each other.
os.environ.update(MPLBACKEND="Agg", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--one-case-each",
        action="store_true",
        help="run one case of each parametrised test, but every case of the track file tests",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--one-case-each"):
        kept = {}
        for item in items:
            # How a file is read depends most on the versions of other packages.
            whole = item.path.name.startswith("test_track_")
            kept.setdefault((item.path, item.name if whole else item.originalname), item)
        items[:] = kept.values()


def pytest_collection_finish():
    # Otherwise a tenth of the run goes on searching the modules and the tests for garbage.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _no_figure_outlives_its_test():
    import matplotlib.pyplot as plt

    yield
    if plt.get_fignums():
        plt.close("all")
