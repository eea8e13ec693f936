import os
from pathlib import Path

import pytest
from hypothesis import settings

from gekf_jax.runtime import setup

# Tests compile the same programs many times over, and must not write to the user's own cache.
setup(cache=os.environ.setdefault("GEKF_CACHE", str(Path(__file__).parents[1] / ".jax_cache")))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """The folder with the `drive` and `flight` recordings, which are not ours to distribute."""
    folder = Path(os.environ.get("GEKF_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real recordings are not here: set GEKF_TEST_DATA to their folder")
    return folder
