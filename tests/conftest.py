import json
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


def _key_paths(value, path):
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _key_paths(item, f"{path}.{key}")
    for item in value if isinstance(value, list) else ():
        yield from _key_paths(item, f"{path}[]")


@pytest.fixture(scope="session")
def keeps_layout():
    """Check that a command's output still has each JSON key and CSV column that is pinned."""

    def check(command, folder):
        present = set()
        for file in folder.glob("*json"):
            present.update(_key_paths(json.loads(file.read_text()), file.name))
        for file in folder.glob("*.csv"):
            with file.open() as lines:
                present.update(f"{file.name} {name}" for name in next(lines).strip().split(","))
        pinned = Path(__file__).with_name("formats") / "v1" / "layouts" / f"{command}.txt"
        assert sorted(set(pinned.read_text().splitlines()) - present) == []

    return check
