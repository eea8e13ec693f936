"""The speed benchmarks: python -m benchmarks [--out DIR] [--rounds N] [--only speed|scale]."""

import argparse
import json
import os
import platform
from pathlib import Path

import jax
import numpy as np

import gekf_jax as gekf
from benchmarks.workers import worker
from gekf_jax.report import style


def fastest(entries: list[dict], contender: str) -> dict[str, float]:
    """By case, the best turn; for dynamax, under whichever XLA options suit it better."""
    speeds: dict[str, float] = {}
    for entry in entries:
        if entry["contender"].startswith(contender):
            speeds[entry["case"]] = max(speeds.get(entry["case"], 0), *entry["speeds"])
    return speeds


def speed_table(entries: list[dict]) -> str:
    """Markdown. The ratio is to dynamax at the same job, or else at its best batch size."""
    peer = fastest(entries, "dynamax")
    best = max(speed for case, speed in peer.items() if case.startswith("batch"))
    lines = [
        "| Case | Contender | Best, thousand steps/s | Median | Ratio | Compile (s) | Memory (MB) |"
    ]
    lines.append("| --- " * 7 + "|")
    for entry in sorted(entries, key=lambda e: e["case"].split()[0]):
        top, case = max(entry["speeds"]), entry["case"]
        ratio = top / (peer[case] if case in ("single", "gradient") else best)
        numbers = top / 1e3, np.median(entry["speeds"]) / 1e3, ratio
        cells = [
            "" if value is None else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
            for value in (*numbers, entry["compile_seconds"], entry["megabytes"])
        ]
        lines.append(f"| {case} | {entry['contender']} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(entries: list[dict]) -> bytes:
    figure, ((axes,),) = style.new_figure(height=3.6)
    for contender, label, marker in (("gekf ecef", "gekf_jax", "o"), ("dynamax", "dynamax", "s")):
        rows = {case: top for case, top in fastest(entries, contender).items() if "batch" in case}
        sizes = [int(case.split()[1]) for case in rows]
        axes.plot(sizes, [top / 1e3 for top in rows.values()], marker=marker, label=label)
    axes.set(xscale="log", xlabel="Runs under vmap", ylabel="Thousand steps a second", ylim=0)
    axes.set_xticks(sizes, map(str, sizes))
    axes.minorticks_off()
    axes.legend(frameon=False)
    return style.to_png(figure, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--only", choices=["speed", "scale"])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"python": platform.python_version(), "jax": jax.__version__}
    if options.only != "speed":
        from benchmarks import scale

        results["scale"] = scale.measure(options.rounds)
        for name, row in results["scale"].items():
            print(name, {key: round(value, 2) for key, value in row.items()}, flush=True)
    if options.only != "scale":
        # Before JAX starts its threads, which inherit this.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
        plain = worker(sorted(os.sched_getaffinity(0)))
        gekf.setup()
        from benchmarks import speed

        with plain:
            results |= speed.measure(options.rounds, plain)
        print("RMS position error (m):", results["position_error_m"])
        print(speed_table(results["entries"]))
        (options.out / "speed.png").write_bytes(plot(results["entries"]))
    (options.out / "results.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
