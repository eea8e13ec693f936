import re

import matplotlib
import numpy as np

from gekf_jax.report.page import Chart, Code, Section, Table, Verdict, render_page
from gekf_jax.report.style import envelope_rows, new_figure, to_png

NAME = r"<script>$\notacommand$.csv"


def test_a_page_stands_alone_and_keeps_text_as_text():
    figure, axes = new_figure(height=1.5)
    axes[0, 0].bar([NAME], [1], label=NAME)
    axes[0, 0].set_title(NAME)
    axes[0, 0].legend()
    table = Table([NAME], [[NAME], [Verdict(NAME, True)], [np.float64(1.23456)], [np.nan]], NAME)
    blocks = [NAME, table, Chart(figure, f'"{NAME}'), Code(NAME)]
    settings = dict(matplotlib.rcParams.copy().find_all("text|font|axes"))
    html = render_page(NAME, "It holds.", [Section("Details", blocks)], warnings=[NAME])
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', html)} == {"data:"}
    assert html.index("It holds.") < html.index("Warnings") < html.index("Details")
    assert "<td>1.235</td>" in html
    assert "<td>–</td>" in html
    assert settings == dict(matplotlib.rcParams.find_all("text|font|axes"))


def test_powers_of_ten_are_still_typeset():
    figure, axes = new_figure(height=1.5)
    axes[0, 0].semilogy([1, 1e4])
    assert to_png(figure, dpi=40).startswith(b"\x89PNG")
    assert all(label.get_parse_math() for label in axes[0, 0].get_yticklabels())


def test_thinning_keeps_the_peaks_and_the_ends():
    values = np.zeros(100_003)
    values[[777, 50_001]] = 5, -5
    rows = envelope_rows(values, 200)
    assert len(rows) <= 202
    assert {0, 777, 50_001, 100_002} <= set(rows)
    values[778] = np.nan
    assert {777, 778} <= set(envelope_rows(values, 200))
