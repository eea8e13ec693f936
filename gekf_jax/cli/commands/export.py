"""`gekf export`: the configured navigator as C."""

from typing import Annotated, Literal

import typer

from gekf_jax.cli import console, options, own_sensors

Precision = Annotated[
    Literal["double", "mixed"],
    typer.Option("--precision", help="Mixed holds the covariance in floats."),
]
Aids = Annotated[
    list[str] | None,
    typer.Option(
        "--aid",
        metavar="NAME",
        help="Export only these aids, such as gnss_position or ranges. Repeatable. By default: the "
        "receiver's, the standstill, a car's no_slip, and each sensor that has a table.",
    ),
]


def command(
    out: options.Out,
    config: options.Config = None,
    filter: options.Filter = "gekf",
    frame: options.Frame = "ecef",
    precision: Precision = "double",
    aid: Aids = None,
    sensor: own_sensors.Option = None,
) -> None:
    """Write the configured navigator as C99.

    It writes gekf.h, gekf.c, an example, and a Makefile whose `test` replays vectors from JAX.
    """
    from gekf_jax.export.navigator import export_navigator, usual_aids
    from gekf_jax.logs.settings.config import load_config
    from gekf_jax.sensors import BUILT_IN

    loaded = load_config(config, sensors=own_sensors.load(sensor))
    settings = loaded.settings()
    tables = [name for name in BUILT_IN if name in loaded.model_fields_set]
    aids = aid or [*usual_aids(settings), *tables]
    with console.progress("Exporting"):
        files = export_navigator(
            settings, out, aids=aids, filter=filter, frame=frame, precision=precision
        )
    if "no_slip" in aids and settings.vehicle.mounting is None:
        console.warn(
            "vehicle.mounting is not given, and an export cannot find it. The no-slip constraint "
            "is not applied until your code sets vehicle_mounting in gekf_initial."
        )
    if "gnss_position" in aids and settings.gnss.correlated and not settings.gnss.has_parts:
        console.warn(
            "the fixes' errors are taken as white, so the position's sigma is too small if they "
            "wander. Give gnss.position_white_fraction, as gekf tune does."
        )
    sizes = [(path, f"{path.stat().st_size / 1000:,.0f}") for path in files]
    console.table(("File", "kB"), sizes)
    console.note(f"Check it with: make -C {out} test")
