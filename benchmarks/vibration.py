"""How much vibration should count as noise: python -m benchmarks.vibration DATA_FOLDER.

Each recording runs with the default settings and several vibration factors, through outages of 15 s
at many times. The drive's are all before the five that the manual scores. It prints the RMS
horizontal error at their ends, and the RMS of that error over its sigma, which should be 1.
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import gekf_jax as gekf
from gekf_jax.logs import load_config, read_recording

FACTORS = [(0, 0), (0.3, 0.3), (1, 1), (0, 1), (1, 0)]


def recordings(folder: Path):
    page = (Path(__file__).parents[1] / "docs" / "your-own-log.md").read_text()
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "drive.toml").write_text(
            re.search(r"```toml\n(.*?)```", page, re.S)[1]
        )
        config = load_config(path)
    drive = read_recording(folder / "drive/imu_1934.csv", folder / "drive/gnss_1934_sf.pos", config)
    free = gekf.Settings(gnss=config.settings().gnss)
    yield "drive, free", drive, free, (70, 285)
    yield "drive, car", drive, free.replace(vehicle={"kind": "car"}), (70, 285)
    flight = read_recording(folder / "flight/imu.csv", folder / "flight/gnss.csv")
    yield "flight", flight, gekf.Settings(), (260, 560)


def main() -> None:
    gekf.setup(cache="~/.cache/gekf_jax")
    for name, recording, settings, (first, last) in recordings(Path(sys.argv[1])):
        for gyro, accel in FACTORS:
            chosen = settings.replace(vibration={"gyro_factor": gyro, "accel_factor": accel})
            scores = [
                (outage.horizontal, outage.horizontal / outage.horizontal_sigma)
                for shift in (0, 22)
                for outage in gekf.navigate(
                    recording,
                    chosen.replace(faults="ignore"),
                    outages=[(t, 15) for t in range(first + shift, last, 45)],
                ).outages
            ]
            error, ratio = np.sqrt(np.mean(np.square(scores), axis=0))
            print(f"{name}: gyro {gyro}, accel {accel}: {error:.2f} m, {ratio:.2f} σ", flush=True)


if __name__ == "__main__":
    main()
