"""The CSV files that other tools export, known by their headings."""

from collections.abc import Sequence

from gekf_jax.logs.formats import dataflash, robotics, ros, sensor_logger, ulog
from gekf_jax.logs.formats.messages import Message

MESSAGES = (
    *ulog.MESSAGES,
    *dataflash.MESSAGES,
    *ros.MESSAGES,
    *sensor_logger.MESSAGES,
    *robotics.MESSAGES,
)


def recognise(headings: Sequence[str], required: Sequence[str] = ("time",)) -> Message | None:
    """The message that a table of these headings was exported from, if it has those roles."""
    for message in MESSAGES:
        # A receiver's height is not a barometer's.
        fits = message.stream != "gnss" or "lat" in required or len(required) == 1
        if fits and message.describes(headings) and message.columns(headings).keys() >= {*required}:
            return message
    return None
