"""The page in Chromium, moved away from the files that were made with it."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from launcher.results.directory import RunDirectory
from tests.needs import need_programs
from tests.report.making import ODD_METRIC, ODD_NODES, copied, edit, report
from tests.running import summary

pytestmark = pytest.mark.slow

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
LABEL = '"><script id=label>document.title = "ran"</script>' + "x" * 150
ERROR = "<img id=error src=x onerror=alert(1)>"
OPEN_ALL = "document.querySelectorAll('details').forEach(d => d.open = true)"


@pytest.fixture(scope="module")
def browser(real, study, tmp_path_factory):
    need_programs("chromium", "chromedriver")
    folder = tmp_path_factory.mktemp("browser")
    RunDirectory(copied(real, folder / "runs/<i id=run>")).note_launch(label=LABEL)
    failed = copied(study / "ed", folder / "runs/ed") / "2"
    edit(failed / "summary.json", lambda content: content.update(status="failed", error=ERROR))
    report(folder / "runs", "--metric", ODD_METRIC, out=folder / "report")
    alone = (folder / "report/index.html").rename(folder / "alone.html")

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [
        *FLAGS.split(),
        f"--user-data-dir={folder / 'profile'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.get(alone.as_uri())
        yield driver


def resize(browser, width):
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.refresh()


def test_the_page_needs_nothing_else_and_every_picture_shows(browser):
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 2 * 5 + 2 * 2 and all(widths)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []


def test_users_text_is_shown_as_text(browser):
    browser.execute_script(OPEN_ALL)
    text = browser.find_element(By.TAG_NAME, "body").text
    for written in (LABEL, ERROR, ODD_METRIC, "<i id=run>", *ODD_NODES):
        assert written in text
    assert not browser.find_elements(By.CSS_SELECTOR, "script, #label, #error, #metric, #run, #node")


@pytest.mark.parametrize("width", [360, 800, 1400])
def test_nothing_is_wider_than_the_screen_and_figures_stay_legible(browser, width):
    resize(browser, width)
    browser.execute_script(OPEN_ALL)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return Math.min(...[...document.images].map(image => image.width))") >= 270


def test_links_lead_to_sections_and_folded_parts_open(browser):
    resize(browser, 1400)
    browser.find_element(By.LINK_TEXT, "Network").click()
    assert browser.execute_script("return document.querySelector(':target h2').textContent") == "Network"
    table = browser.find_element(By.CSS_SELECTOR, "#network table.wide")
    assert not table.is_displayed()
    browser.find_element(By.XPATH, '//summary[.="Each link\'s bytes"]').click()
    assert f"{ODD_NODES[0]} → {ODD_NODES[1]}" in table.text


def test_a_nodes_bar_shows_its_time_and_the_emulation_is_named(browser, real):
    resize(browser, 1400)
    rows = browser.find_elements(By.CSS_SELECTOR, "#network table.cards tbody tr")
    for row, name in zip(rows, ODD_NODES, strict=True):
        seconds = summary(real)["nodes"][name]["seconds"]
        widths = {
            bar.get_attribute("title"): bar.rect["width"] for bar in row.find_elements(By.TAG_NAME, "i")
        }
        scale = sum(widths.values()) / sum(seconds[part] for part in widths)
        assert widths.keys() >= {"computing", "communicating"} and sum(widths.values()) > 50
        assert widths == pytest.approx({part: scale * seconds[part] for part in widths}, abs=2)
    assert "straggler" in rows[2].text
    assert "all links: latency 1 ms" in browser.find_element(By.ID, "network").text
