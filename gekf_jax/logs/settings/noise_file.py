"""Learned noise models on disk: a NumPy archive of plain arrays, under a JSON header."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.logs.outputs.folder import atomic
from gekf_jax.sensors.noise import NoiseNetwork

FORMAT_VERSION = 1
_ARRAYS = ("limits", "linear", "hidden", "mixing")
_MOST_BYTES = 50_000_000


def save_noise_models(path: str | Path, models: Mapping[str, Any]) -> None:
    """Write noise models to a file that a configuration's `noise_file` can name.

    Args:
        path: of the file, by custom noise.npz beside config.toml.
        models: by aid, as `Settings.noise_models` holds them.

    Raises:
        InputError: for a module of your own, whose code no file of arrays can hold.
    """
    arrays: dict[str, Any] = {}
    for index, (name, model) in enumerate(models.items()):
        if type(model) is not NoiseNetwork:
            raise InputError(
                f"The noise model of {name} is a {type(model).__name__}, and only a NoiseNetwork "
                "can be saved. Keep your own module with equinox.tree_serialise_leaves."
            )
        arrays |= {f"{index}.{key}": np.asarray(getattr(model, key)) for key in _ARRAYS}
    listed = [{"aid": k, "features": m.features, "outputs": m.outputs} for k, m in models.items()]
    header = json.dumps({"format_version": FORMAT_VERSION, "models": listed})
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, header=header, allow_pickle=False, **arrays)


def load_noise_models(path: Path) -> dict[str, NoiseNetwork]:
    """The models in a file, by aid. Nothing in it is ever unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it is far too large")
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(file["header"].item())
            version = header["format_version"]
            if version != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format_version {version!r}, but this gekf_jax reads "
                    f"{FORMAT_VERSION}: upgrade it."
                )
            return {
                str(entry["aid"]): _network(entry, [file[f"{index}.{key}"] for key in _ARRAYS])
                for index, entry in enumerate(header["models"])
            }
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: {error.strerror}. Check noise_file.") from None
    except Exception as error:  # zipfile and NumPy meet damage with errors of any type
        raise InputError(
            f"{path} is no file of noise models, or is damaged ({str(error)[:80]!r}). Write it "
            "again with `gekf tune --learn`."
        ) from None


def _network(entry: Mapping[str, Any], stored: list[np.ndarray]) -> NoiseNetwork:
    features, outputs = (tuple(map(str, entry[key])) for key in ("features", "outputs"))
    arrays = [array.astype(float) for array in stored]
    f = len(features)
    k = len(outputs)
    shapes = [(2, f), (k, f + 1), (len(arrays[2]), f + 1), (k, len(arrays[2]))]
    if [array.shape for array in arrays] != shapes:
        raise ValueError("its arrays do not fit together")
    if not (all(np.isfinite(a).all() for a in arrays) and (arrays[0][0] < arrays[0][1]).all()):
        raise ValueError("it holds impossible numbers")
    return NoiseNetwork(features, outputs, *arrays)
