"""`gekf run`: from an IMU's log and its aids to a trajectory with bounds, and a report."""

import contextlib
import dataclasses
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

import typer

from gekf_jax.checks import InputError
from gekf_jax.cli import console, options, own_sensors

Smooth = Annotated[bool, typer.Option("--smooth", help="Use later readings too, for every row.")]
Outages = Annotated[
    list[str] | None,
    typer.Option(
        "--outage",
        metavar="START:SECONDS",
        help="Withhold fixes from START seconds after the first, and score the drift. Repeatable.",
    ),
]


def command(
    imu: options.ImuFile,
    out: options.Out,
    gnss: options.GnssFile = None,
    config: options.Config = None,
    filter: options.Filter = "gekf",
    frame: options.Frame = "ecef",
    smooth: Smooth = False,
    reference: options.Reference = None,
    outage: Outages = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Navigate your own logs: an IMU, with GNSS or other aids.

    It writes solution.csv, tracks for maps and for evo, and a report.
    """
    from gekf_jax.accel.traces import preload

    own = own_sensors.load(sensor)
    preload("begin_run", "filter", "describe")

    import numpy as np

    from gekf_jax.logs.outputs.exchange import write_gpx, write_tum
    from gekf_jax.logs.outputs.folder import OutputFolder
    from gekf_jax.logs.outputs.solution_file import write_solution
    from gekf_jax.logs.outputs.writers import write_geojson
    from gekf_jax.logs.recording import load, read_reference
    from gekf_jax.logs.settings.config import dump_config, load_config
    from gekf_jax.navigation import compare, navigate
    from gekf_jax.navigation.inputs import with_logged_settings
    from gekf_jax.report.run import run_page
    from gekf_jax.report.run_summary import headline_rows, median_differences, summarize
    from gekf_jax.scratch import scratch_in

    outages = [options.parse_outage(text) for text in outage or ()]
    given = load_config(config, sensors=own)
    names = ["solution.csv", "solution.tum", "track.geojson", "track.gpx"]
    if reference is not None:
        names.append("reference.tum")
    names += ["summary.json", "report.html"]
    inputs = [imu, gnss, config, reference, given.noise_file, *given.files.values()]
    folder = OutputFolder(out, names, inputs)
    with scratch_in(out):
        loaded = load(imu, gnss, given, reference)
    logs = loaded.recording
    console.warn(*logs.warnings)
    settings = with_logged_settings(given.settings(), logs)
    choices: dict[str, Any] = {
        "filter": filter,
        "frame": frame,
        "smooth": smooth,
        "outages": outages,
    }
    if len(logs.gnss.time) and logs.gnss.position_sigma is None:
        receiver = settings.per_axis().gnss
        sigmas = f"{_listed(receiver.position_sigma)} m"
        slow = receiver.position_slow_fraction
        if slow is not None:
            sigmas += f", with a slow error of {_listed(slow * receiver.position_sigma)} m"
        console.note(
            f"{(gnss or imu).name} states no sigmas, so gnss.position_sigma holds: {sigmas}."
        )
    with console.progress(f"Navigating {len(logs.imu.time):,} samples") as report:
        solution = navigate(logs, settings, **choices, progress=report, scratch=out)
    assert solution.settings is not None
    site = solution.settings.site
    if reference is not None and site.heading != settings.site.heading:
        # A reference in local coordinates turns with its site. A geodetic one stays as it was.
        before, after = (read_reference(reference, given, one)[0] for one in (settings.site, site))
        if not np.array_equal(before.geodetic, after.geodetic):
            logs = dataclasses.replace(logs, reference=after)
    try:
        errors = compare(solution, logs.reference) if logs.reference else None
    except InputError:  # the files overlap, or they would have been refused
        errors = None
        warning = "The solution is empty wherever the reference is not."
        solution = dataclasses.replace(solution, warnings=(*solution.warnings, warning))
    console.warn(*solution.warnings[len(logs.warnings) :])
    used = given.with_settings(settings)
    results = summarize(solution, errors)
    results["clock"] = {"offset": loaded.clock.offset, "drift": loaded.clock.drift}
    onboard = None
    if loaded.onboard:
        with contextlib.suppress(InputError):  # the solution is empty there
            onboard = compare(solution, loaded.onboard)
            if np.isnan(loaded.onboard.geodetic).all():
                del onboard.error["position"]
            results["onboard"] = median_differences(onboard)
    files = {"imu_file": imu, "gnss_file": gnss, "reference_file": reference}
    subtitle = options.log_names(imu, gnss)
    path = solution.trajectory
    origin = np.nan_to_num(logs.gnss.geodetic[0]) if site.latitude is None else site._origin
    # Most of writing is outside Python, and so goes on while the report is drawn.
    with ThreadPoolExecutor(1) as pool:
        writing = [
            pool.submit(write_solution, folder.path("solution.csv"), solution),
            pool.submit(write_tum, folder.path("solution.tum"), path, origin),
        ]
        write_geojson(folder.path("track.geojson"), path)
        write_gpx(folder.path("track.gpx"), path, to_utc=loaded.to_utc or 0.0)
        if logs.reference:
            write_tum(folder.path("reference.tum"), logs.reference, origin)
        page = run_page(
            solution, logs.gnss, errors, subtitle, filter, frame, dump_config(used), onboard
        )
    for job in writing:
        job.result()
    folder.write_summary("run", results, settings=files | choices | {"config": used})
    folder.write_text("report.html", page)
    console.table(("Result", "Value"), headline_rows(solution, errors))
    console.note(f"The report is {folder.path('report.html')}")


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:.3g}" for number in numbers)
