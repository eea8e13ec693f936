"""A Monte Carlo campaign that survives being killed, and that several processes can share.

Each range of consecutive runs has one file, which holds their tally and is replaced as it grows.
"""

import contextlib
import json
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import gekf_jax
from gekf_jax.checks import InputError
from gekf_jax.logs.outputs.folder import atomic, to_json
from gekf_jax.montecarlo.campaign import Campaign, Progress
from gekf_jax.montecarlo.tally import RunRows, Tally, from_format_1

FORMAT_VERSION = 3
# A file holds a row for each run, so it is closed at about this many, to keep saving cheap.
_RUNS_IN_A_FILE = 8192
_SECONDS_BETWEEN_LOOKS = 0.5


class Checkpoint:
    """A folder of finished runs. It refuses to mix those made with other `settings`."""

    def __init__(self, folder: str | Path, settings: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        self._settings = json.loads(json.dumps(to_json(settings)))

    def parts(self) -> Iterator[tuple[range, Tally, int]]:
        return map(self._read, sorted(self.folder.glob("runs-*.npz")))

    def missing(self, runs: range) -> list[range]:
        """The ranges of `runs` that no file holds."""
        gaps = []
        start = runs.start
        for done, *_ in self.parts():
            gaps.append(range(start, min(done.start, runs.stop)))
            start = max(start, done.stop)
        return [gap for gap in (*gaps, range(start, runs.stop)) if gap]

    def complete(
        self, campaign: Campaign, runs: range, chunk_size: int | None, progress: Progress
    ) -> None:
        """Make those of `runs` that are missing, saving after each chunk."""
        gaps = self.missing(runs)
        before = len(runs) - sum(map(len, gaps))
        for gap in gaps:

            def report(done: float, _: float, before: int = before) -> None:
                progress(before + done, len(runs))

            total = None
            first = gap.start
            for chunk, tally, _ in campaign.chunks(gap, chunk_size, report):
                total = tally if total is None else total + tally
                self._write(range(first, chunk.stop), total)
                if chunk.stop - first >= _RUNS_IN_A_FILE:
                    total = None
                    first = chunk.stop
            before += len(gap)

    def total(self, campaign: Campaign, runs: int) -> Tally:
        """The tally of all the runs, once other processes have made their shares."""
        while self.missing(range(runs)):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        line = campaign.plan.timeline
        parts = list(self.parts())
        ranges = [part[0] for part in parts]
        regular = np.isin(line.scored, line.regular)
        tallies = [from_format_1(t, regular) if version == 1 else t for _, t, version in parts]
        if sum(map(len, ranges)) != runs:
            raise InputError(
                f"{self.folder} holds some runs twice, as if two campaigns had run in it at once. "
                "Delete it and start again."
            )
        return sum(tallies[1:], tallies[0])

    def remove(self) -> None:
        for path in (*self.folder.glob("runs-*.npz"), *self.folder.glob(".*.partial.npz")):
            path.unlink()
        with contextlib.suppress(OSError):  # files that are not ours stay
            self.folder.rmdir()

    def _write(self, runs: range, tally: Tally) -> None:
        self.folder.mkdir(exist_ok=True)
        header = {
            "format_version": FORMAT_VERSION,
            "written_by": gekf_jax.__version__,
            "runs": [runs.start, runs.stop],
            "settings": self._settings,
        }
        arrays: dict[str, Any] = {f"sums.{name}": value for name, value in tally.sums.items()}
        rows = RunRows.joined(tally.rows)
        arrays |= {f"rows.{name}": value for name, value in rows._asdict().items()}
        with atomic(self.folder / f"runs-{runs.start:010d}.npz") as partial:
            np.savez(partial, header=json.dumps(header), notable=tally.notable, **arrays)

    def _read(self, path: Path) -> tuple[range, Tally, int]:
        try:
            _require_whole(path)
            with np.load(path) as file:
                header = json.loads(file["header"].item())
                notable = file["notable"]
                sums = {name[5:]: file[name] for name in file if name.startswith("sums.")}
                rows = []
                if header["format_version"] == FORMAT_VERSION:
                    rows.append(RunRows(*(file[f"rows.{name}"] for name in RunRows._fields)))
            version, settings, runs = (header[k] for k in ("format_version", "settings", "runs"))
            runs = range(*runs)
            is_later = version > FORMAT_VERSION
        except Exception:  # zipfile and NumPy meet damage with errors of any type
            raise InputError(f"{path} is damaged. Delete it to make its runs again.") from None
        if is_later:
            raise InputError(f"{path} was written by a later gekf_jax. Upgrade to resume it.")
        difference = _first_difference(settings, self._settings)
        if difference:
            raise InputError(
                f"{self.folder} holds an unfinished campaign with other settings ({difference}). "
                "Repeat its command to finish it, delete that folder, or choose another --out."
            )
        return runs, Tally(sums, notable, tuple(rows)), version


def _require_whole(path: Path) -> None:
    """NumPy reads only as much as a header's shape says, and so may never reach the checksum."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        # A damaged directory may swallow the entries after it, and still be read.
        if archive.testzip() is not None or any(member.comment for member in members):
            raise ValueError("damaged")
        for member in members:
            with archive.open(member) as file:
                np.lib.format.read_array(file)
                if file.read(1):
                    raise ValueError("a false shape")


def _first_difference(old: Any, new: Any, path: str = "") -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_first_difference(old.get(k), new.get(k), f"{path}.{k}") for k in old | new)
        return next(filter(None, found), "")
    return "" if old == new else f"{path[1:]} was {old}, and is now {new}"
