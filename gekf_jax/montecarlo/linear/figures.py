"""Results of the analysis with their derivatives by every noise figure, from one reverse pass."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from gekf_jax.fields import noise_figures
from gekf_jax.montecarlo.linear.propagation import Covariances, propagate
from gekf_jax.montecarlo.linear.track import Row
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.sensor import Source
from gekf_jax.units import parse_unit

# By "table.key".
Figures = dict[str, Any]


class Slopes(NamedTuple):
    """Some results, and each one's derivatives by the figures of the truth and of the belief."""

    values: Array
    truth: Figures
    belief: Figures
    covariances: Covariances


def figures_of(settings: Settings, aids: Collection[str]) -> Figures:
    """The noise figures of the IMU, the start, and each table behind one of these aids."""
    figures = {}
    for name, table in settings.tables.items():
        given = table.aids(name, settings.imu) if isinstance(table, Source) else {}
        if name not in ("imu", "start") and given.keys().isdisjoint(aids):
            continue
        for key in noise_figures(table):
            own = f"{name}_{key.partition('_')[0]}"
            is_unused = own in given and own not in aids
            if not is_unused and getattr(table, key) is not None:
                figures[f"{name}.{key}"] = getattr(table, key)
    return figures


def slopes(
    results: Callable[[Covariances], Array], truth: Settings, belief: Settings, rows: Row
) -> Slopes:
    """Of the `results`, shape (k,), that are taken from the covariances of all steps."""

    def compute(true: Figures, believed: Figures) -> tuple[Array, Covariances]:
        found = propagate(_with(truth, true), _with(belief, believed), rows)
        return results(found), found._replace(variance={}, assumed_variance={})

    figures = figures_of(truth, rows.aids), figures_of(belief, rows.aids)
    values, pull, found = jax.vjp(compute, *figures, has_aux=True)
    by_truth, by_belief = jax.lax.map(pull, np.eye(len(values)))
    return Slopes(values, by_truth, by_belief, found)


def _with(settings: Settings, figures: Figures) -> Settings:
    def leaves(tree: Settings) -> list:
        paths = (name.rpartition(".") for name in figures)
        return [getattr(tree.tables[table], key) for table, _, key in paths]

    return eqx.tree_at(leaves, settings, [*figures.values()])


def by_proportion(settings: Settings, by_figure: Figures) -> dict[str, np.ndarray]:
    """For each source of error, a result's derivative by the logarithm of its size."""
    found = {}
    for name, slope in by_figure.items():
        table, _, key = name.rpartition(".")
        if is_size(key, settings.unit_of(name)):
            change = np.asarray(slope) * getattr(settings.tables[table], key)
            found[name] = change.reshape(len(change), -1).sum(axis=1)
    return found


def is_size(key: str, unit: str) -> bool:
    """A factor only repeats its sigma's share, and a time is no source of error."""
    is_time = parse_unit(unit).dimension == parse_unit("s").dimension
    return not is_time and not key.endswith(("factor", "fraction", "weight"))
