"""The tutorial's two commands on the real drive, from an empty cache and from a full one.

python -m benchmarks.design DRIVE_FOLDER [--turns 2] [--keep DIR]
"""

import argparse
import json
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from benchmarks.long_log import HERE, gekf

_LOGS = ("imu_1934.csv", "gnss_1934_sf.pos")
_FRESH_RUNS = 4096


def first_block(page: str, language: str) -> str:
    text = (HERE / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)[0]


def commands(folder: Path) -> list[list[str]]:
    """As the tutorial has them, with its files in `folder`."""
    text = (HERE / "docs" / "tutorial-design.md").read_text(encoding="utf-8").replace("\\\n", "")
    lines = [re.findall(rf"^gekf ({name} .*)", text, re.MULTILINE)[0] for name in ("run", "design")]
    files = {*_LOGS, "drive.toml", "outages.toml", "drive", "cheapest"}
    return [[str(folder / w) if w in files else w for w in shlex.split(line)] for line in lines]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("drive", type=Path, help=f"the folder with {' and '.join(_LOGS)}")
    parser.add_argument("--turns", type=int, default=2, help="with the cache filled")
    parser.add_argument("--keep", type=Path, help="a folder to copy the design's results to")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in _LOGS:
            shutil.copy(options.drive / name, folder)
        (folder / "drive.toml").write_text(first_block("your-own-log.md", "toml"))
        (folder / "outages.toml").write_text(first_block("tutorial-design.md", "toml"))
        places = {"cache": folder / "cache", "bytecode": folder / "pyc"}
        # Compiles much of Python's bytecode, as installing does.
        gekf(
            "simulate",
            "car",
            "--out",
            folder / "car",
            cache=Path(temporary, "other"),
            bytecode=folder / "pyc",
        )
        for start in ("cold", *["cached"] * options.turns):
            run, design = (gekf(*words, **places).seconds for words in commands(folder))
            print(f"{start}: run {run:.0f} s, design {design:.0f} s, both {run + design:.0f} s")

        study = "montecarlo", folder / "cheapest" / "scenario.toml", "--navigator", "--seed", 1
        gekf(*study, "--runs", _FRESH_RUNS, "--out", folder / "fresh", **places)
        (found,) = json.loads((folder / "fresh" / "summary.json").read_text())["requirements"]
        value, lower, upper = (found[key] / found["below"] for key in ("value", "lower", "upper"))
        print(f"{_FRESH_RUNS} fresh runs: {value:.2f} ({lower:.2f} to {upper:.2f}) of the limit")
        if options.keep:
            shutil.copytree(folder / "cheapest", options.keep, dirs_exist_ok=True)


if __name__ == "__main__":
    main()
