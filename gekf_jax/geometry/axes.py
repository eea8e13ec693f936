"""Axes named by where x, y and z point, such as "forward-left-up" or "ENU"."""

import re

import numpy as np

from gekf_jax.checks import InputError

_BODY = ("forward", "back", "right", "left", "down", "up")
_COMPASS = ("north", "south", "east", "west", "down", "up")
_SPELLINGS = {"front": "forward", "backward": "back"}


def axes_matrix(axes: str) -> np.ndarray:
    """The matrix from axes such as "back-right-up", or "BRU", to forward-right-down."""
    cure = (
        "an IMU's axes are right-handed. One direction is reversed or two are swapped: check the "
        "data sheet"
    )
    return _matrix(axes, _BODY, "forward-left-up", cure)


def compass_matrix(axes: str) -> np.ndarray:
    """The matrix from axes such as "east-north-up", or "ENU", to north-east-down."""
    cure = "a site's axes must be right-handed. Negate one coordinate in your files and settings"
    return _matrix(axes, _COMPASS, "east-north-up", cure)


def _matrix(axes: str, directions: tuple[str, ...], example: str, cure: str) -> np.ndarray:
    """The `directions` come in opposite pairs, one for each row."""
    words = list(axes.lower()) if len(axes) == 3 else re.findall("[a-z]+", axes.lower())
    places = {}
    for place, name in enumerate(directions):
        places[name] = place
        places[name[0]] = place
    found = [places.get(_SPELLINGS.get(word, word)) for word in words]
    if len(found) != 3 or None in found:
        raise InputError(
            f"{axes!r} does not say where x, y and z point. Join three of "
            f'{", ".join(directions)}, as in "{example}".'
        )
    matrix = np.zeros((3, 3))
    for column, index in enumerate(found):
        assert index is not None
        row, is_opposite = divmod(index, 2)
        matrix[row, column] = -1.0 if is_opposite else 1.0
    handedness = round(np.linalg.det(matrix))
    if handedness == 0:
        raise InputError(f"{axes!r} names one line twice. Give three perpendicular directions.")
    if handedness < 0:
        raise InputError(f"{axes!r} is left-handed, and {cure}.")
    return matrix
