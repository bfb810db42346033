"""The page in Chromium, with the network off."""

import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import LEFT, RIGHT, evoked, locate, make_info

from quietfield.anatomy.atlas import Location, Named
from quietfield.anatomy.places import Place

WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
MARKUP = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def result():
    data = evoked(make_info(("mag", "eeg")), (LEFT, RIGHT))
    data.rename_channels({"MEG 0111": "<script>", "MEG 0121": "<img src=x>"})
    data.data[1] = 0  # so that a warning names it too
    found = locate(data, "bayes", channels=["meg", "eeg"], n_sources=2)
    location = Location([(MARKUP, 1.0)], 0.0, Place(MARKUP, 1.0, [MARKUP]))
    return replace(found, _named=Named("own", False, [location] * 2))


@contextmanager
def opened(path, width=1200, flags=WEBGL):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    problems, requests = [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.on("console", lambda said: said.type == "error" and problems.append(said.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def pictures(page):
    page.wait_for_selector("#viewer.ready")
    return page.evaluate("[...document.querySelectorAll('canvas')].map((c) => c.toDataURL())")


def place(page):
    return np.array(page.locator("#place").inner_text().replace("−", "-").split(","), float)


@pytest.mark.parametrize("width", [1200, 375])
def test_a_click_goes_to_a_source_and_the_slider_moves_everything(result, tmp_path, width):
    result.save(tmp_path)
    with opened(tmp_path / "report.html", width) as page:
        before, field = pictures(page), page.locator(".frame").first.screenshot()
        page.locator("#time").fill("3")
        assert page.locator("#now").inner_text() == "12.0"
        assert len(before) == 5 and all(a != b for a, b in zip(before, pictures(page), strict=True))
        assert page.locator(".frame").first.screenshot() != field
        for index in (1, 0):
            page.locator("#viewer button").nth(index).click()
            assert np.abs(place(page) - 1e3 * result.positions("mni152")[index]).max() <= 0.51
            side = "left" if result.positions()[index, 0] < 0 else "right"
            assert side in page.locator("#side").inner_text()
        box = page.locator(".cuts canvas").first.bounding_box()
        page.locator(".cuts canvas").first.click(
            position={"x": 0.4 * box["width"], "y": 0.2 * box["height"]}
        )
        assert place(page)[0] < -10 and place(page)[1] > 30  # left, and in front
        page.locator("#cortex canvas").click()  # the source that it faces
        assert np.abs(place(page) - 1e3 * result.positions("mni152")[0]).max() <= 0.51
        assert MARKUP in page.locator("#viewer button").first.inner_text()
        assert "<img src=x>" in page.locator(".warnings").inner_text()
        assert page.locator("script").count() == 2 and not page.locator("img[src=x]").count()


def test_without_webgl_and_in_a_notebook(result, tmp_path):
    (path := tmp_path / "cell.html").write_text(
        '<meta charset="utf-8">' + result._repr_html_(), "utf-8"
    )
    with opened(path, flags=["--disable-3d-apis"]) as page:
        assert len(pictures(page.frames[1])) == 4
        assert "no WebGL" in page.frames[1].locator("#cortex").inner_text()


def test_the_coregistration_measures_a_point_off_the_scalp():
    data = evoked(make_info(("eeg",)))
    data.info["chs"][data.ch_names.index("Cz")]["loc"][2] += 0.025
    found = locate(data)._coregistration
    assert found.electrodes[found.electrode_heights.argmax(), 2] == pytest.approx(0.155, abs=1e-3)
    assert found.electrode_heights.max() == pytest.approx(0.025, abs=0.006)
    assert np.median(np.abs(found.electrode_heights)) < 0.004
