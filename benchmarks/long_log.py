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


def gekf(*arguments: object, cache: Path) -> tuple[float, float, float]:
    """Run a command in a process of its own: its seconds, CPU seconds and peak gigabytes."""
    command = [sys.executable, "-m", "gekf_jax", *map(str, arguments)]
    began = time.perf_counter()
    process = subprocess.Popen(
        command, env=os.environ | {"GEKF_CACHE": str(cache)}, stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    unit = 1 if sys.platform == "darwin" else 1024
    return (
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
