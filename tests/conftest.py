import gc
import os
from pathlib import Path

import pytest

# As in the command. Idle BLAS threads spin, on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_collecting_among_the_libraries():
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public maps, atlases and tables, which is not part of the project."""
    folder = os.environ.get("SBIOS_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SBIOS_TEST_DATA does not name a folder")
    return Path(folder).resolve()
