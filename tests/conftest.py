import os
from pathlib import Path

# Set before NumPy loads: the tests run in parallel, and their products are small.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pyhf  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's files with known answers."""
    folder = os.environ.get("PYHF_RESPONSE_REFERENCE_DATA")
    if not folder:
        pytest.skip("PYHF_RESPONSE_REFERENCE_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def stock_backend():
    yield
    if pyhf.tensorlib.name != "numpy" or pyhf.optimizer.name != "scipy":
        pyhf.set_backend("numpy", "scipy")
