import gc
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from gekf_jax.runtime import setup

# Tests compile the same programs many times over, and must not write to the user's own cache.
setup(cache=os.environ.setdefault("GEKF_CACHE", str(Path(__file__).parents[1] / ".jax_cache")))

# As in the commands: tracing makes many objects that stay, which each collection walks through.
gc.set_threshold(200_000, 50)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="compile every test's programs as a user's are"
    )


@pytest.fixture(scope="module", autouse=True)
def _optimisation(request):
    """Most tests spend far longer in LLVM's optimiser than its code would save them."""
    optimised = request.config.getoption("optimised") or request.node.get_closest_marker(
        "optimised"
    )
    jax.config.update("jax_disable_most_optimizations", not optimised)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not optimised)  # for the commands


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    """Each compiled program maps memory, and XLA crashes at the 65,530 maps that Linux allows."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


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

    def check(command, folder, version="v1"):
        present = set()
        for file in folder.glob("*json"):
            present.update(_key_paths(json.loads(file.read_text()), file.name))
        for file in folder.glob("*.csv"):
            with file.open() as lines:
                present.update(f"{file.name} {name}" for name in next(lines).strip().split(","))
        pinned = Path(__file__).with_name("formats") / version / "layouts" / f"{command}.txt"
        assert sorted(set(pinned.read_text().splitlines()) - present) == []

    return check


class ReportPage:
    """A report that is open in a browser."""

    def __init__(self, driver, path):
        self.driver = driver
        driver.get(path.as_uri())
        self.wait()

    def wait(self):
        """Until every panel is drawn."""
        self.driver.execute_async_script(
            "const poll = () => document.body.ariaBusy === 'true' ? setTimeout(poll, 50) "
            ": arguments[0](); setTimeout(poll, 200)"
        )

    def panel(self, title):
        return self.driver.execute_script(
            "const div = [...document.querySelectorAll('.panel h3')]"
            ".find(heading => heading.textContent === arguments[0]).nextSibling;"
            "div.scrollIntoView({block: 'center'}); return div",
            title,
        )

    def line(self, title, name):
        """The x and y values that are drawn."""
        script = "const t = arguments[0].data.find(t => t.name === arguments[1]); return [t.x, t.y]"
        return np.array(self.driver.execute_script(script, self.panel(title), name), float)

    def marks(self, title):
        script = "return arguments[0].layout.shapes.map(shape => [shape.x0, shape.x1])"
        return self.driver.execute_script(script, self.panel(title))

    def spans(self):
        """The range of each time axis."""
        divs = "[...document.querySelectorAll('.panel:not(.map) > div')]"
        return np.array(self.driver.execute_script(f"return {divs}.map(d => d.layout.xaxis.range)"))

    def errors(self):
        """Among them would be any script or request that the page's security policy refused."""
        return self.driver.get_log("browser")


@pytest.fixture(scope="session")
def browser():
    """Opens a report in headless Chromium."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if chromium is None or (chromedriver := shutil.which("chromedriver")) is None:
        pytest.skip("there is no browser: put chromium and chromedriver on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = ["headless", "window-size=1200,900", "no-first-run"]
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"disable-{feature}" for feature in unwanted]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")  # or Chromium refuses to start as root
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        driver.set_script_timeout(120)
        yield lambda path: ReportPage(driver, path)
