"""The page in a real Chromium, which may look up no host and download no driver."""

import json
import os
import shutil
import time

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --disable-dev-shm-usage --no-proxy-server --window-size=1200,900"
)


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(written, downloads, tmp_path_factory):
    chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = [*FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"]
    flags += [f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    for flag in flags + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    alone = shutil.copy(written.report, tmp_path_factory.mktemp("sent"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SE_OFFLINE", "true")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
            chrome.get("about:blank")
            chrome.get_log("performance"), chrome.get_log("browser")  # the start page's
            chrome.get(f"file://{alone}")
            yield chrome


def test_the_page_asks_for_nothing_and_shows_every_figure(browser):
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]
    assert [url for url in asked if not url.startswith("data:")] == [browser.current_url]
    assert browser.get_log("browser") == []
    images = browser.find_elements(By.TAG_NAME, "img")
    assert len(images) == 7
    assert all(image.get_property("naturalWidth") > 500 for image in images)


def test_the_verdict_and_accuracies_are_on_the_first_screen(browser, written):
    verdict, gauges = browser.find_element(By.ID, "verdict"), browser.find_elements(By.CLASS_NAME, "gauge")
    assert verdict.text.startswith("Verdict: limited")
    assert f"{written.zeta_r_db:.1f} dB\non test rows" in gauges[0].text
    assert "Noise ceiling 54.8 dB" in gauges[0].text
    assert gauges[1].rect["y"] + gauges[1].rect["height"] < browser.execute_script("return innerHeight")
    fill, ceiling = (gauges[0].find_element(By.CLASS_NAME, name).rect for name in ("fill", "ceiling"))
    assert fill["width"] / (ceiling["x"] - fill["x"]) == pytest.approx(written.zeta_r_db / 54.8, abs=0.01)


def test_users_text_stays_text(browser, hostile):
    assert browser.find_element(By.TAG_NAME, "h1").text == "<b>lab & co"
    assert browser.find_element(By.CSS_SELECTOR, "#verdict li").text == hostile
    assert browser.find_element(By.CSS_SELECTOR, "#ablation code").text.startswith("dmacal ablate")


@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_click_saves_a_figure(kind, start, browser, downloads, written):
    browser.find_element(By.CSS_SELECTOR, f"#sanity a.{kind}").click()
    file, deadline = downloads / f"sanity.{kind}", time.monotonic() + 60
    while not (file.exists() and file.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert file.read_bytes().startswith(start)
    assert file.read_bytes() == (written.figures[0].parent / file.name).read_bytes()


def test_the_page_fits_a_phone(browser):
    phone = {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 380
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
