"""The interactive plots, under a mouse in a real browser."""

import copy
import pickle

import numpy as np
import pytest
from selenium.webdriver import ActionChains

from gekf_jax.records import TimedWarning
from gekf_jax.report.page import Section, render_page
from gekf_jax.report.plots import Panel, Plot, TimeAxis, error_panel, series

TEXT = '</script><!--<b>x</b> <a href="a.html">y</a> &amp; $z$ %{x}'
EPOCH = 1.7e9
TIME = np.arange(100_001) / 100


def page_of(panels, end, warnings=()):
    axis = TimeAxis("Time (s)", EPOCH, EPOCH + end)
    sections = [Section("Plots", [Plot(panels, "")])]
    return render_page("A log", "It holds.", sections, warnings=warnings, axis=axis)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    spike = np.where(TIME == 123.45, 9.0, np.sin(TIME))
    spike[(TIME > 700) & (TIME < 750)] = np.nan
    lines = [series("ramp", EPOCH + TIME, 2 * TIME), series(TEXT, EPOCH + TIME, 0 * TIME + 7)]
    panels = [
        Panel("First", lines),
        error_panel(TEXT, EPOCH + TIME, spike, 0 * TIME + 1, 1.0, "#000000"),
        Panel("Map", [series("path", EPOCH + TIME, TIME, x=-TIME)], "map"),
        error_panel("Empty", EPOCH + TIME, np.nan * TIME, np.nan * TIME, 1.0, "#000000"),
    ]
    warnings = ["Of no time.", TimedWarning(TEXT, EPOCH + 800, EPOCH + 820), TimedWarning("Old", 5)]
    path = tmp_path_factory.mktemp("plots") / "report.html"
    path.write_text(page_of(panels, 1000, warnings), encoding="utf-8")
    return path


def plot_area(page, title):
    return page.panel(title).find_element("css selector", ".nsewdrag")


def text_of(element, selector):
    found = element.find_elements("css selector", selector)
    return [one.get_attribute("textContent") for one in found]


def test_a_drag_zooms_every_panel_and_a_double_click_undoes_it(browser, file):
    page = browser(file)
    whole = page.line("First", "ramp")[0]
    area = plot_area(page, "First")
    drag = ActionChains(page.driver).move_to_element(area).click_and_hold()
    drag.move_by_offset(20, 0).move_by_offset(area.size["width"] // 10 - 20, 0).release().perform()
    page.wait()
    assert page.spans() == pytest.approx(np.tile([500, 600], (3, 1)), abs=3)
    assert page.line("Map", "path")[1][[0, -1]] == pytest.approx([500, 600], abs=3)
    assert np.diff(page.line("First", "ramp")[0]).max() < np.diff(whole).max() / 4
    ActionChains(page.driver).double_click(plot_area(page, TEXT)).perform()
    page.wait()
    assert page.spans().tolist() == [[0, 1000]] * 3
    assert page.errors() == []


def test_hovering_gives_the_values_and_text_stays_text(browser, file):
    page = browser(file)
    panel = page.panel("First")
    assert text_of(panel, ".infolayer .legendtext") == ["ramp", TEXT]
    ActionChains(page.driver).move_to_element(plot_area(page, "First")).pause(0.5).perform()
    (time,) = text_of(panel, ".hoverlayer .legendtitletext")
    ramp, other = text_of(panel, ".hoverlayer .legendtext")
    assert float(time) == pytest.approx(500, abs=3)
    assert float(ramp.removeprefix("ramp : ")) == pytest.approx(2 * float(time), abs=0.02)
    assert other == f"{TEXT} : 7"
    label = panel.find_element("css selector", ".annotation-text")
    ActionChains(page.driver).move_to_element(label).pause(0.5).perform()
    assert text_of(panel, ".hoverlayer .hovertext") == [f"2. {TEXT}"]
    assert page.errors() == []


def test_close_warnings_share_a_badge_above_the_plot(browser, tmp_path):
    warnings = [TimedWarning("Gap", EPOCH + time) for time in (100, 102, 700)]
    path, ramp = tmp_path / "report.html", series("ramp", EPOCH + TIME, TIME)
    path.write_text(page_of([Panel("First", [ramp])], 1000, warnings), encoding="utf-8")
    page = browser(path)
    badges = page.panel("First").find_elements("css selector", ".annotation-text")
    assert [badge.text for badge in badges] == ["⚠ 1, 2", "⚠ 3"]
    top = plot_area(page, "First").rect["y"]
    assert all(badge.rect["y"] + badge.rect["height"] <= top + 1 for badge in badges)


def test_a_warning_is_marked_where_it_happened_and_leads_there(browser, file):
    page = browser(file)
    assert page.marks("First") == page.marks(TEXT) == [[800, 820]]
    assert text_of(page.panel("First"), ".annotation-text") == ["⚠ 2"]
    (button,) = page.driver.find_elements("css selector", ".warnings button")
    button.click()
    page.wait()
    assert page.spans().tolist() == [[790, 830]] * 3


def test_one_sample_wide_peaks_and_gaps_are_drawn(browser, file):
    time, error = browser(file).line(TEXT, "error")
    assert time[np.nanargmax(error)] == pytest.approx(123.45) and np.nanmax(error) == 9
    assert np.isnan(error[(time > 701) & (time < 749)]).all() and np.isnan(error).any()


def test_the_page_stays_under_15_mb_however_much_it_shows():
    rng = np.random.default_rng(0)
    time = EPOCH + np.arange(72_000) / 20
    noise = [
        series("", time, rng.normal(size=len(time)), sigma=rng.random(len(time))) for _ in range(90)
    ]
    assert 10e6 < len(page_of([Panel("", noise)], 3600).encode()) < 15e6


def test_a_timed_warning_is_a_string_that_can_be_copied():
    warning = TimedWarning("Gaps.", [1, 5], [2, 7])
    for same in (copy.deepcopy(warning), pickle.loads(pickle.dumps(warning))):
        assert same == "Gaps." and same.spans.tolist() == [[1, 2], [5, 7]]
