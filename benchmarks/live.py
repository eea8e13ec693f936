"""What a sample costs the live navigator: python -m benchmarks.live.

The `car` scenario at 100 Hz with 5 Hz fixes that come 0.1 s late and a 10 Hz odometer. The estimate
is read after every sample. The first minute, which compiles and finds the start, is timed apart.
"""

import time
from dataclasses import replace

import numpy as np

import gekf_jax as gekf
from gekf_jax.sensors import Odometer
from gekf_jax.simulation import SensorSpec


def main() -> None:
    gekf.setup(cache="~/.cache/gekf_jax")
    scenario = replace(gekf.scenario("car"), sensors={"odometer": SensorSpec(Odometer(), 10)})
    log, live = (
        gekf.simulate(scenario),
        gekf.LiveNavigator(scenario.settings(), sensors=["odometer"]),
    )
    imu, gnss, speeds = log.imu, log.gnss, log.sensors["odometer"]
    columns = gnss.time, gnss.geodetic, gnss.position_sigma, gnss.velocity, gnss.velocity_sigma
    fixes = {round(row[0] * 100) + 10: row for row in zip(*columns, strict=True)}
    seconds = []
    for k, sample in enumerate(zip(imu.time, imu.gyro, imu.accel, strict=True)):
        began = time.process_time()
        live.add_imu(*sample)
        if k in fixes:
            live.add_fix(*fixes[k])
        if k % 10 == 0:
            live.add_reading("odometer", speeds.time[k // 10], speeds.value[k // 10])
        estimate = live.estimate
        seconds.append(time.process_time() - began)
    assert estimate.heading_found and not live.warnings
    later = 1e6 * np.array(seconds[6000:])
    print(f"CPU time a sample: mean {later.mean():.0f} µs, median {np.median(later):.0f} µs")
    print(f"The sample that settles each second: {np.quantile(later, 0.995) / 1e3:.1f} ms")
    print(f"A search for the start, once compiled: {np.sort(seconds[1000:6000])[-2]:.2f} s")


if __name__ == "__main__":
    main()
