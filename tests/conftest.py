import os

# On small matrices BLAS threads only spin, and take the cores of other test workers.
# The limit is read when numpy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest

from spreg_qr import datasets

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def cigar():
    return datasets.load_cigarettes()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
