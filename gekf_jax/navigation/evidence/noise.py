"""The sizes of errors: an IMU that is better than the defaults, or a sensor worse than stated."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import chdtri

from gekf_jax.fields import numeric_settings
from gekf_jax.navigation.evidence.account import Account
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation, tables_of_aids
from gekf_jax.navigation.evidence.outcome import MARGIN, Outcome, gain, gain_with_rest
from gekf_jax.navigation.evidence.wording import assignment
from gekf_jax.navigation.spans import IMU
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.sensor import Sensor

# A size is taken at its upper 99% confidence limit, where the log likelihood has fallen by this.
_UPPER_LIMIT = chdtri(1, 0.02) / 2
# Sizes are tried in steps of this factor, over the range from consumer to navigation grade.
_STEP = 3.0
_RUNGS = 5
# A scale error with a larger 1σ than this could reverse a reading, which is another fault.
_LARGEST_SCALE = 1 / 3
# A car's springs move its pitch by about half a degree in half a minute: rad/√s.
_PITCH_WALK = math.radians(0.1)
_WHITE = ("gyro_noise", "accel_noise")
_LASTING = tuple(
    f"{sensor}_{error}"
    for sensor in ("gyro", "accel")
    for error in ("bias_sigma", "scale_sigma", "bias_walk")
)
_DEFAULTS = Settings()


def from_log(examiner: Examiner, outcome: Outcome, until: float) -> Account:
    """The account with the IMU's errors as small as the log shows them, where none is stated.

    Small biases are hard to see, and a filter that rules out a real one is wrong. So the biases,
    the scale errors and their walks shrink only together, as they do from one grade to the next.
    """
    given = examiner.first.account.settings
    settings = outcome.account.settings

    def open_keys(table: str, keys: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Those that were given as their defaults, and that no repair has raised."""
        found = {}
        for key in keys:
            now = getattr(getattr(settings, table), key)
            if _is_default(given, table, key) and np.all(
                now <= getattr(getattr(given, table), key)
            ):
                found[key] = now
        return found

    shown = dict(zip(_WHITE, np.split(_quiet_noise(outcome), 2), strict=True))
    white = open_keys(IMU, _WHITE)
    lasting = open_keys(IMU, _LASTING)
    # A data sheet that states some sigmas may share others with the defaults.
    if not all(_is_default(given, IMU, key) for key in _LASTING if key.endswith("sigma")):
        lasting = {}

    # Quantisation and rocking look like noise in the samples, but do not add up as noise does.
    is_overstated = any(np.all(shown[key] > _STEP * getattr(settings.imu, key)) for key in _WHITE)
    shaking = open_keys("vibration", ("gyro_factor", "accel_factor"))

    def quieter(account: Account, factor: float) -> Account:
        keys = {key: np.clip(shown[key], now * factor, now) for key, now in white.items()}
        return account.changed(IMU, **keys)

    def calmer(account: Account, factor: float) -> Account:
        return account.changed("vibration", **{key: now * factor for key, now in shaking.items()})

    def steadier(account: Account, factor: float) -> Account:
        return account.changed(IMU, **{key: now * factor for key, now in lasting.items()})

    outcome = _with_pitching(examiner, outcome, until)
    account = outcome.account
    if white:
        account = _shrunk(examiner, outcome, account, quieter, gain, until)
    elif is_overstated and shaking:
        account = _shrunk(examiner, outcome, account, calmer, gain_with_rest, until)
    if not lasting:
        return account
    shrunk = _shrunk(examiner, _unbiased(outcome), account, steadier, gain_with_rest, until)
    if shrunk is account:
        return account
    # The many small errors must not outvote a large bias of the accelerometer, which hides a tilt.
    bias = np.minimum(_STEP * shrunk.settings.imu.accel_bias_sigma, settings.imu.accel_bias_sigma)
    hedged = shrunk.changed(IMU, accel_bias_sigma=bias)
    outcomes = [examiner.again(outcome, one, until=until) for one in (hedged, shrunk)]
    return hedged if gain_with_rest(*outcomes) > 0 else shrunk


def _is_default(settings: Settings, table: str, key: str) -> bool:
    """To the digits that a configuration keeps when it is written out."""
    value = getattr(getattr(settings, table), key)
    return np.allclose(value, getattr(getattr(_DEFAULTS, table), key), rtol=1e-9, atol=0)


def is_unmodelled(examiner: Examiner, outcome: Outcome, until: float) -> bool:
    """Whether noise that was taken from the log is clearly more than the samples themselves show.

    It then stands in for errors that the filter lacks, such as misaligned axes. Those do not
    average out as noise does, and the tilt is worse than the filter believes.
    """
    imu = outcome.account.settings.imu
    given = examiner.first.account.settings.imu
    if not any(np.any(getattr(imu, key) < getattr(given, key)) for key in _WHITE):
        return False
    shown = np.split(_quiet_noise(outcome), 2)
    keys = {key: np.minimum(getattr(imu, key), own) for key, own in zip(_WHITE, shown, strict=True)}
    tried = examiner.again(outcome, outcome.account.changed(IMU, **keys), until=until)
    return gain(tried, outcome) < -MARGIN


def _with_pitching(examiner: Examiner, outcome: Outcome, until: float) -> Outcome:
    """With a car's body free to pitch, unless the log shows that it does not.

    Poor fixes cannot tell, and the no-slip constraint would take the pitching for a climb. With
    white fixes and a stated IMU, it is the pitching that must be shown.
    """
    vehicle = outcome.account.settings.vehicle
    if vehicle.kind != "car" or vehicle.pitch_walk is not None:
        return outcome
    account = outcome.account.changed("vehicle", pitch_walk=_PITCH_WALK)
    tried = examiner.again(outcome, account, until=until)
    is_trusted = "position_slow_fraction" not in outcome.log.receiver
    is_trusted &= not _is_default(outcome.account.settings, IMU, "accel_noise")
    return tried if gain(tried, outcome) > (MARGIN if is_trusted else -MARGIN) else outcome


def _shrunk(
    examiner: Examiner,
    outcome: Outcome,
    account: Account,
    scaled: Callable[[Account, float], Account],
    compared: Callable[[Outcome, Outcome], float],
    until: float,
) -> Account:
    """`scaled` by the largest factor, up to 1, that the log does not speak against."""
    is_known = account is outcome.account and outcome.parts
    top = outcome if is_known else examiner.again(outcome, account, until=until)
    gains = [0.0]
    for rung in range(1, _RUNGS + 1):
        tried = examiner.again(outcome, scaled(account, _STEP**-rung), until=until)
        gains.append(compared(tried, top) / tried.dispersion)
        if gains[-1] < gains[-2] + _UPPER_LIMIT / 10:
            break
    best = int(np.argmax(gains))
    rung = np.interp(gains[best] - _UPPER_LIMIT, gains[: best + 1], range(best + 1))
    return scaled(account, _STEP**-rung) if rung else account


def _quiet_noise(outcome: Outcome) -> np.ndarray:
    """The white noise of each channel in the quieter part of the log. Vibration adds the rest."""
    imu = outcome.log.imu
    moments = np.linspace(imu.time[0], imu.time[-1], 41)[1:]
    return np.quantile([imu.vibration(np.array([time]))[0] for time in moments], 0.25, axis=0)


def _unbiased(outcome: Outcome) -> Outcome:
    """Its starts, without the gyro's bias that they learnt, which would pass for a small one."""
    segments = []
    for segment in outcome.segments:
        start = dataclasses.replace(segment.start, gyro_bias=np.zeros(3))
        segments.append(dataclasses.replace(segment, start=start))
    return dataclasses.replace(outcome, segments=segments, parts=[])


def without_trust_in_imu(account: Account) -> Account:
    """With so much noise in the IMU that the other sensors have their way."""
    keys = (*_WHITE, *(key for key in _LASTING if key.endswith("walk")))
    noise = {
        key: 10 * np.maximum(getattr(account.settings.imu, key), getattr(_DEFAULTS.imu, key))
        for key in keys
    }
    return account.changed(IMU, **noise)


def strains_imu(examiner: Examiner, outcome: Outcome, until: float) -> bool:
    """Whether the log is likelier with larger biases and scale errors, which may hide a misfit."""
    imu = outcome.account.settings.imu
    larger = outcome.account.changed(IMU, **{key: getattr(imu, key) * _STEP for key in _LASTING})
    return gain(examiner.again(outcome, larger, until=until), outcome) > MARGIN / 2


def too_small(examiner: Examiner, outcome: Outcome, until: float) -> Iterator[Explanation]:
    """For each size of an error that the log wants larger, the value that covers it."""
    for table, keys in _sizes(outcome):
        tried, rung = _raised(examiner, outcome, table, keys, until)
        if rung:
            names = [f"{table}.{key}" for key in keys]
            cure = " and ".join(assignment(tried.account.settings, name) for name in names)
            fault = (
                f"The log shows errors about {_STEP**rung:.0f} times as large as "
                f"{' and '.join(names)} would allow, which is far too small."
            )
            # Each step is taken to be ten times rarer than the one before.
            choice = rung * math.log(10)
            repair = "the bounds follow the larger errors"
            advice = f"Set {cure}."
            yield Explanation(tried, table, names[0], fault, repair, advice, choice, keys=keys)


def is_within_given(examiner: Examiner, raised: Explanation) -> bool:
    """Whether it only takes back some of what `from_log` did, which is no fault of the log."""
    given = examiner.first.account.settings.imu
    now = raised.outcome.account.settings.imu
    return all(np.all(getattr(now, key) <= getattr(given, key)) for key in raised.keys)


def _raised(
    examiner: Examiner, outcome: Outcome, table: str, keys: tuple[str, ...], until: float
) -> tuple[Outcome, float]:
    """With the keys at their upper confidence limit, and how many steps up that is."""
    values = {key: getattr(outcome.account.settings.tables[table], key) for key in keys}

    def at(rung: float) -> Outcome:
        larger = {key: value * _STEP**rung for key, value in values.items()}
        return examiner.again(outcome, outcome.account.changed(table, **larger), until=until)

    rungs = _RUNGS
    if keys[0].endswith("scale_sigma"):
        largest = max(np.max(values[keys[0]]), _LARGEST_SCALE * _STEP**-_RUNGS)
        rungs = int(math.log(_LARGEST_SCALE / largest, _STEP))
    best = outcome
    for rung in range(rungs):
        tried = at(rung + 1)
        change = gain(tried, best)
        if change < _UPPER_LIMIT:
            if rung == 0:
                break
            # The log likelihood falls as a parabola.
            limit = rung + math.sqrt(_UPPER_LIMIT / max(-change, _UPPER_LIMIT))
            return at(limit), limit
        best = tried
    return best, 0 if best is outcome else rungs


def _sizes(outcome: Outcome) -> list[tuple[str, tuple[str, ...]]]:
    """By table, the keys that may be too small together."""
    settings = outcome.account.settings
    # Whatever moves one sensor's bias, such as warming, moves the other's too.
    walks = tuple(key for key in _LASTING if key.endswith("walk"))
    sizes = [(IMU, walks), *((IMU, (key,)) for key in (*_WHITE, *_LASTING) if key not in walks)]
    tables = tables_of_aids(settings)
    for name in outcome.measured:
        if name not in tables:
            continue
        table = settings.tables[tables[name]]
        if not isinstance(table, Sensor):
            keys = [outcome.log.aids[name].noise_setting.partition(".")[2]]
        else:
            keys = []
            for key, declared in numeric_settings(table).items():
                if (
                    declared.sign != "any"
                    and declared.fit != "never"
                    and np.any(getattr(table, key))
                ):
                    keys.append(key)
        sizes += [(tables[name], (key,)) for key in keys if key]
    return sizes
