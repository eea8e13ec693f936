"""The cores and hosts that a Monte Carlo command spreads over."""

import contextlib
import dataclasses
import re
import socket
from pathlib import Path
from typing import Annotated

import jax
import typer

from gekf_jax.checks import InputError
from gekf_jax.runtime import available_cores, setup

Cores = Annotated[
    int | None, typer.Option("--cores", metavar="N", min=1, help="CPU cores to use. [default: all]")
]
Coordinator = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="Share the runs among processes that meet at process 0."
    ),
]
Processes = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, envvar="SLURM_NTASKS", help="How many processes meet."),
]
ProcessId = Annotated[
    int | None,
    typer.Option(metavar="I", min=0, envvar="SLURM_PROCID", help="This one's number, from 0."),
]


def use_cores(cores: int | None) -> None:
    if cores is not None:
        setup(cores=cores)
        return
    # Inside a program that already uses JAX, the devices are the ones that it has.
    with contextlib.suppress(InputError):
        setup(cores=available_cores())


@dataclasses.dataclass(frozen=True)
class Cluster:
    """This process's place among those that share a campaign.

    Attributes:
        neighbours: the indices of the processes on its host, its own among them.
    """

    index: int = 0
    count: int = 1
    neighbours: tuple[int, ...] = (0,)
    _mark: Path | None = None

    @classmethod
    def join(
        cls, coordinator: str | None, count: int | None, index: int | None, folder: Path
    ) -> "Cluster":
        if coordinator is None:
            if count not in (None, 1) and index is not None:
                raise InputError(
                    f"This is one of {count} processes, which would all make the same runs. "
                    "Give --coordinator HOST:PORT, or --processes 1 if it works alone."
                )
            return cls()
        if not re.fullmatch(r".+:\d{1,5}", coordinator):
            raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
        if count is None or index is None or index >= count:
            raise InputError("--coordinator needs --processes N, and a --process-id below N.")
        # Tallies meet in the output folder, so the CPU's collectives need not open any socket.
        jax.config.update("jax_cpu_collectives_implementation", None)
        # That service would swallow the signal with which a scheduler ends a job.
        jax.config.update("jax_enable_preemption_service", False)
        # Each has left its mark by the time that all have met.
        marks = [folder / f".process-{number}" for number in range(count)]
        host = socket.gethostname()
        marks[index].write_text(host)
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
        neighbours = [
            n for n, mark in enumerate(marks) if mark.exists() and mark.read_text() == host
        ]
        return cls(index, count, tuple(neighbours), marks[index])

    def own_card(self) -> contextlib.AbstractContextManager:
        """Within it, processes on one host each use one of its GPUs. One alone uses them all."""
        cards = jax.local_devices()
        if len(self.neighbours) == 1 or cards[0].platform == "cpu":
            return contextlib.nullcontext()
        return jax.default_device(cards[self.neighbours.index(self.index) % len(cards)])

    def share(self, runs: int) -> range:
        return range(runs * self.index // self.count, runs * (self.index + 1) // self.count)

    def leave(self) -> None:
        """Wait until every process is done with the checkpoint."""
        if jax.distributed.is_initialized():
            jax.distributed.shutdown()
        if self._mark is not None:
            self._mark.unlink(missing_ok=True)
