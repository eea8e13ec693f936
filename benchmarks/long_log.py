"""The time and memory of `gekf run` on a long drive at 200 Hz, from files to report.

python benchmarks/long_log.py [--hours 1] [--smooth]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parents[1]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gigabytes: float


def gekf(*arguments: object, cache: Path, tree: Path = HERE, bytecode: Path | None = None) -> Cost:
    """Run a command of the checkout `tree` in a process of its own."""
    command = [sys.executable, "-P", "-m", "gekf_jax", *map(str, arguments)]
    environment = os.environ | {"GEKF_CACHE": str(cache), "PYTHONPATH": str(tree)}
    if bytecode is not None:
        environment |= {"PYTHONPYCACHEPREFIX": str(bytecode), "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    process = subprocess.Popen(command, env=environment, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(
        time.perf_counter() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * unit / 1e9,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=1.0)
    parser.add_argument("--smooth", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scenario = folder / "long.toml"
        scenario.write_text(f'base = "car"\nduration = "{options.hours} h"\n[imu]\nrate = 200\n')
        gekf("simulate", scenario, "--out", folder, cache=folder / "unused")
        files = folder / "imu.csv", folder / "gnss.csv", "--out", folder / "out"
        for start in ("first start", "compilation cached"):
            smooth = ["--smooth"] if options.smooth else []
            seconds, cpu, gigabytes = gekf("run", *files, *smooth, cache=folder / "cache")
            print(f"{start}: {seconds:.1f} s ({cpu:.1f} s CPU), {gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
