"""The configuration of `gekf run`: how to read each log, and the settings of the navigation."""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import pydantic

from gekf_jax.checks import InputError, require_type
from gekf_jax.fields import numeric_settings
from gekf_jax.logs.settings.noise_file import load_noise_models
from gekf_jax.logs.settings.quantities import (
    ImuPreset,
    Quantity,
    given,
    keys_for,
    plain_values,
)
from gekf_jax.logs.settings.reading import GnssFormat, ImuFormat, SensorFormat, TrajectoryFormat
from gekf_jax.logs.settings.toml_file import TomlTable, dump_toml, from_own_folder, load_toml
from gekf_jax.navigator.settings import Settings, require_free_name
from gekf_jax.sensors import BUILT_IN
from gekf_jax.sensors.sensor import Sensor, sensor_types
from gekf_jax.sensors.site import Site
from gekf_jax.specs import ImuSpec
from gekf_jax.units import round_in

FORMAT_VERSION = 1
_READING_KEYS = {"imu": (ImuPreset, ImuFormat), "gnss": (GnssFormat,)}


_File = Annotated[Path | None, pydantic.AfterValidator(from_own_folder)]


class _SensorFile(SensorFormat):
    file: _File = None


class _Reference(TrajectoryFormat):
    position_sigma: Annotated[float, Quantity("m", "positive")] | None = None
    velocity_sigma: Annotated[float, Quantity("m/s", "positive")] | None = None
    attitude_sigma: Annotated[float, Quantity("deg", "positive", most_bare=3.2)] | None = None


def _checked(table: type) -> Any:
    """A validator that builds the table, so that an error names its line."""

    def check(keys: TomlTable) -> TomlTable:
        table(**given(keys, table))
        return keys

    return pydantic.model_validator(mode="after")(check)


def _with_tables(base: Any, tables: Mapping[str, type]) -> Any:
    """`base`, with a TOML table for each of these classes of settings."""
    fields: dict[str, Any] = {}
    for name, table in tables.items():
        bases: tuple = _READING_KEYS.get(name, ())
        extras = {} if table is ImuSpec else {"check": _checked(table)}
        if issubclass(table, Sensor):
            bases = (_SensorFile,)
            extras = extras | SensorFormat.attributes_for(table)
        keys = keys_for(table, *bases, **extras)
        fields[name] = (keys, keys())
    return pydantic.create_model("Config", __base__=base, **fields)


class _Versioned(TomlTable):
    format_version: pydantic.StrictInt | None = None
    noise_file: _File = None


_Keys: Any = _with_tables(
    keys_for(Settings, _Versioned), {name: type(t) for name, t in Settings().tables.items()}
)


class Config(_Keys):
    """A configuration file. Every key is optional; docs/configuration.md describes each."""

    reference: _Reference = _Reference()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_version(cls, document: Any) -> Any:
        version = document.get("format_version") if isinstance(document, dict) else None
        if version not in (None, FORMAT_VERSION):
            raise InputError(
                f"format_version is {version!r}, but this gekf_jax reads {FORMAT_VERSION}: "
                "upgrade it, or correct the number."
            )
        return document

    @pydantic.model_serializer(mode="wrap")
    def _leave_out_empty_tables(self, dump: Any) -> dict[str, Any]:
        return {name: table for name, table in dump(self).items() if table != {}}

    @property
    def files(self) -> dict[str, Path]:
        """The further logs that it names, by sensor."""
        return {name: t.file for name, t in self._sensors().items() if t.file is not None}

    def settings(self) -> Settings:
        """The navigation settings, with defaults for the keys that are left out."""
        settings = Settings(**given(self, Settings))
        if self.imu.preset is not None:
            settings = settings.replace(imu=ImuSpec.preset(self.imu.preset))
        if self.noise_file is not None:
            settings = settings.replace(noise_models=load_noise_models(self.noise_file))
        own = {}
        for name, table in self._sensors().items():
            if table.sensor_type is not BUILT_IN.get(name):
                own[name] = table.sensor_type()
        settings = settings.replace(sensors=own)
        changes = {name: given(getattr(self, name), t) for name, t in settings.tables.items()}
        return settings.replace(**{name: keys for name, keys in changes.items() if keys})

    def with_settings(self, settings: Settings) -> "Config":
        """The same logs with all of `settings` spelled out, except unused sensors' defaults."""
        if settings.noise_models and self.noise_file is None:
            raise InputError(
                "TOML cannot hold noise models: write them with save_noise_models, and name that "
                'file as in Config(noise_file="noise.npz").'
            )
        document = self.model_dump(exclude_none=True)
        document |= {"format_version": FORMAT_VERSION} | plain_values(settings)
        for name, table in settings.tables.items():
            values = plain_values(table)
            is_optional = type(table) in (Site, BUILT_IN.get(name))
            if not is_optional or name in document or values != plain_values(type(table)()):
                for key, declared in numeric_settings(table).items():
                    # Without the noise in the last digits that a change of unit leaves.
                    if values[key] is not None:
                        values[key] = round_in(values[key], declared.unit, 12).tolist()
                document[name] = document.get(name, {}) | values
        document["imu"].pop("preset", None)
        own = {name: table.sensor_type for name, table in self._sensors().items()}
        return _config_type(own | sensor_types(settings.sensors)).model_validate(document)

    def _sensors(self) -> dict[str, Any]:
        return {name: table for name, table in self if isinstance(table, _SensorFile)}


def _config_type(sensors: Mapping[str, type[Sensor]]) -> type[Config]:
    return _extended(tuple((k, kind) for k, kind in sensors.items() if BUILT_IN.get(k) is not kind))


@functools.cache
def _extended(own: tuple[tuple[str, type[Sensor]], ...]) -> type[Config]:
    for name, _ in own:
        require_free_name(name)
    return _with_tables(Config, dict(own)) if own else Config


def config_for(sensors: Mapping[str, Any], **keys: Any) -> Config:
    """A configuration with these keys, which has a table for each of these sensors or classes."""
    return _config_type(sensor_types(sensors))(**keys)


def load_config(
    path: str | Path | None, *, sensors: Mapping[str, type[Sensor]] | None = None
) -> Config:
    """Read a configuration file.

    Args:
        path: the TOML file. None gives the defaults.
        sensors: your own `Sensor` classes, by the names of their tables in the file.

    Raises:
        InputError: naming the line, for a key that is unknown or a value that it cannot have.
    """
    kind = _config_type(sensor_types(sensors or {}))
    return kind() if path is None else load_toml(path, kind)


def dump_config(config: Config, comment: str = "") -> str:
    """Write a configuration as TOML, in data-sheet units.

    Args:
        config: such as `Config().with_settings(settings)`.
        comment: text to put at the top.

    Returns:
        Text that `load_config` reads back.
    """
    require_type("config", config, Config, "a Config, such as Config().with_settings(settings)")
    return dump_toml(config, comment)


def rounded(settings: Settings, names: Iterable[str], digits: int) -> Settings:
    """With the named settings to so many digits, in the unit in which each is written."""
    for name in names:
        table, key, *_ = name.split(".")
        value = round_in(getattr(settings.tables[table], key), settings.unit_of(name), digits)
        settings = settings.replace(**{table: {key: value}})
    return settings
