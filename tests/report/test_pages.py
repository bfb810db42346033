"""Every kind of page in Chromium, from file:// and with the network off."""

import io
import re
import shutil
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import mne
import numpy as np
import pandas
import pypdfium2
import pytest
from groups import person
from mkdocs.commands.build import build
from mkdocs.config import load_config
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy.io import savemat
from support import (
    LEFT,
    RIGHT,
    ROOT,
    WINDOW,
    command,
    evoked,
    eye_field,
    locate,
    make_info,
    noise,
    pattern,
    pulse,
    raw_with_events,
    sphere,
)  # fmt: skip

import quietfield as qf
from quietfield.anatomy.atlas import Location, Named
from quietfield.anatomy.places import Place
from quietfield.papers.common import Outcome, claim
from quietfield.papers.reproduce import PAPERS
from quietfield.report import style

MARKUP = "</script><img src=x onerror=alert(1)>"
QUICK = "--origin-mm", 0, 0, 40, "--spacing-mm", 12


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as driver:
        flags = [
            "--use-angle=swiftshader",
            "--enable-unsafe-swiftshader",
            "--disable-gpu-compositing",
            "--disable-accelerated-2d-canvas",
        ]
        yield driver.chromium.launch(executable_path=chromium, args=flags)


@contextmanager
def opened(browser, path, script=""):
    """At 1280 × 800. The page must log no error, and ask for nothing but files."""
    problems, requests = [], []
    page = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True)
    page.add_init_script(script)
    page.on("console", lambda said: said.type == "error" and problems.append(said.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    if page.locator("#viewer").count():
        page.wait_for_selector("#viewer.ready")
    yield page
    page.close()
    assert problems == []
    assert [url for url in requests if not url.startswith(("data:", "blob:", "file:"))] == []


def squeezed(text):
    """Without what a line break in print may add or take away."""
    return re.sub(r"[\s\x02\ufffe-]", "", text)


def printed(page):
    """The text of each A4 sheet."""
    sheets = pypdfium2.PdfDocument(page.pdf(format="A4"))
    return [squeezed(sheet.get_textpage().get_text_bounded()) for sheet in sheets]


def saved(page, figure, kind):
    page.wait_for_timeout(100)  # Chromium drops downloads beyond ten a second
    with page.expect_download() as download:
        figure.get_by_role("button", name=kind).dispatch_event("click")
    assert download.value.suggested_filename.endswith(f".{kind.lower()}")
    return download.value.path().read_bytes()


def texts(svg):
    return [each.text for each in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def table(page, index=0):
    rows = (
        page.locator("table")
        .nth(index)
        .evaluate(
            "(table) => [...table.rows].map((row) => [...row.cells].map((c) => c.textContent))"
        )
    )
    return pandas.DataFrame(rows[1:], columns=rows[0])


def numbers(text):
    return np.array(re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-")), float)


def check_page(page):
    """Every page's figures are saved complete, and it prints whole and fits a phone."""
    sheets = printed(page)
    for text in page.locator("th, td").all_text_contents():
        assert squeezed(text) in "".join(sheets), text
    for figure in page.locator("figure").all():
        svg, image = saved(page, figure, "SVG"), Image.open(io.BytesIO(saved(page, figure, "PNG")))
        inches = float(ElementTree.fromstring(svg).get("width").removesuffix("pt")) / 72
        assert image.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        assert image.width == pytest.approx(300 * inches, abs=1)
        assert np.mean(np.asarray(image.convert("L")) < 200) > 0.01
        title, said = figure.locator("figcaption span").text_content(), texts(svg)
        scale = figure.locator(".key text").all_text_contents()
        assert squeezed(title) in squeezed("".join(said)) and set(scale) <= set(said)
        if title:
            wanted = [squeezed(each) for each in (title, *scale)]
            assert any(all(each in sheet for each in wanted) for sheet in sheets), title
        if figure.locator("img").count():  # a chart, with its axes' units
            assert re.search(r"\(.+\)|front to back", " ".join(said))
        else:
            is_head = "Moments" not in title and "time (ms)" not in said
            assert not is_head or {"L", "R"} <= set(said), title
    page.set_viewport_size({"width": 380, "height": 800})
    beyond = "(all) => all.filter((each) => each.getBoundingClientRect().right > 380).length"
    assert page.locator("html, td, figure").evaluate_all(beyond) == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def check_summary(folder):
    for name, millimetres in (("figure", 180), ("figure-single-column", 85)):
        (sheet,) = pypdfium2.PdfDocument(folder / f"{name}.pdf")
        assert sheet.get_width() * 25.4 / 72 == pytest.approx(millimetres, abs=0.1)
        assert sheet.get_height() * 25.4 / 72 <= 240
        with Image.open(folder / f"{name}.png") as image:
            assert image.width == pytest.approx(300 * millimetres / 25.4, abs=1)
    return sheet.get_textpage().get_text_bounded()


@cache
def two_sources():
    data = evoked(make_info(("mag", "eeg")), (LEFT, RIGHT))
    data.rename_channels({"MEG 0111": "<script>", "MEG 0121": "<img src=x>"})
    data.data[1] = 0  # so that a warning names it too
    found = locate(data, "bayes", channels=["meg", "eeg"], n_sources=2)
    location = Location([(MARKUP, 1.0)], 0.0, Place(MARKUP, 1.0, [MARKUP]))
    return replace(found, _named=Named("own", False, [location] * 2))


def cursor(page):
    return numbers(page.locator(".brain figcaption").text_content().split("cursor at")[1])[:3]


def test_a_result_agrees_with_its_table_and_is_printed_at_the_chosen_time(browser, tmp_path):
    two_sources().save(tmp_path, figure=True)
    stored = pandas.read_csv(tmp_path / "sources.tsv", sep="\t")
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert f"Field maps at {stored.peak_ms[0]:.0f} ms" in check_summary(tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        shown, sentence = table(page), page.locator("h1").inner_text()
        radii = re.findall(r"within (\d+) mm", sentence)
        assert radii == list(shown["95 % radius (mm)"])
        assert list(map(int, radii)) == list(np.ceil(stored.mni_region_radius_mm))
        points = re.findall(r"MNI152 about ([^;]+)", sentence.replace("−", "-"))
        assert points == list(shown["approximate MNI152 x, y, z (mm)"])
        for index in (1, 0):
            page.locator(".choices button").nth(index).click()
            assert list(cursor(page)) == list(numbers(points[index]))
            assert page.locator("#now").inner_text() == shown["peak at (ms)"][index]
        assert MARKUP in sentence and "<img src=x>" in page.locator(".warnings").inner_text()
        assert not page.locator("img[src=x]").count()

        field = page.locator(".below figure").last
        before = saved(page, field, "SVG")
        page.locator("#time").fill("3")
        after = saved(page, field, "SVG")
        assert "Field maps at 12 ms" in texts(after) and "EEG channels (µV)" in " ".join(
            texts(after)
        )
        assert re.findall(rb"base64,[^\"]+", before)[:3] != re.findall(rb"base64,[^\"]+", after)[:3]
        assert re.findall(r"Fieldmapsat(\d+)ms", "".join(printed(page))) == ["12", "12"]
        check_page(page)


def test_the_viewer_fits_a_screen_and_follows_the_mouse_and_the_keys(browser, tmp_path):
    result = two_sources()
    result.save(tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        top, last = (page.locator(each).bounding_box() for each in ("#viewer", ".below"))
        assert last["y"] + last["height"] - top["y"] <= 800
        axial, coronal, _, cortex = page.locator(".brain .layered svg").all()
        start = cursor(page)
        assert axial.locator(".source").count() == 1
        side = "left (L)" if start[0] < 0 else "right (R)"
        assert "template cortex" in cortex.text_content() and side in cortex.text_content()
        for key in ("ArrowRight", "Shift+ArrowDown", "Shift+ArrowDown", "ArrowDown"):
            coronal.press(key)
        assert list(cursor(page) - start) == [2, 0, -22]
        assert not axial.locator("circle").count()  # no source lies near this slice
        box = axial.bounding_box()
        axial.click(position={"x": 0.4 * box["width"], "y": 0.2 * box["height"]})
        assert cursor(page)[0] < -10 and cursor(page)[1] > 30  # left, and in front
        page.locator(".choices button").first.click()
        coronal.press("ArrowUp")
        cortex.click()  # on the source that it faces
        assert np.abs(cursor(page) - 1e3 * result.positions("mni152")[0]).max() <= 0.51
        for _ in range(6):
            cortex.press("ArrowRight")
        assert {"L", "R"} <= set(cortex.locator("text").all_text_contents())


def test_minimum_norm_has_one_scale_and_explains_a_blank_map(browser, tmp_path):
    result = locate(evoked(), "minimum-norm")
    result.save(tmp_path)

    def coloured():
        image = Image.open(io.BytesIO(page.locator(".brain .panel").first.screenshot()))
        return np.mean(np.ptp(np.asarray(image.convert("RGB")), axis=2) > 60)

    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("#now").inner_text() == table(page)["peak at (ms)"][0] == "80"
        live, still = (
            page.locator(f"{where} .key").first.locator("text").all_text_contents()
            for where in ("#viewer", "body > .plates")
        )
        assert live[:2] == still[:2] and "at 80 ms" in " ".join(live)
        assert float(live[1]) == pytest.approx(result.map.series.max(), rel=0.005)
        assert not page.locator("#remark").inner_text()
        page.locator("#time").fill("0")
        largest, blank = numbers(page.locator("#remark").inner_text())[0], coloured()
        assert largest == pytest.approx(result.map.series[:, 0].max(), rel=0.005)
        page.locator("#threshold").press("Home")
        assert coloured() > blank + 0.1 and page.locator("#low").inner_text() == "0"
        page.locator("#rescale").check()
        assert float(page.locator(".brain .key text").nth(1).text_content()) == largest


def test_pages_without_a_source_promise_none(browser, tmp_path):
    evoked(points=(), level=1).save(tmp_path / "a-ave.fif")
    methods = "--method", "rap-music", "--method", "lcmv"
    window = "--window", "0ms", "196ms"
    done = command(
        "localize", tmp_path / "a-ave.fif", *window, *methods, *QUICK, "--out", tmp_path / "out"
    )
    assert done.exit_code == 0
    with opened(browser, tmp_path / "out" / "report.html") as page:
        assert "none of the two methods found a source" in page.locator("h1").inner_text()
        page.get_by_role("link", name="lcmv").click()
        page.wait_for_selector("#viewer.ready")
        assert not re.search("Click a source|A dot is a source", page.locator("body").inner_text())
        page.get_by_role("link", name="All methods").click()
        check_page(page)


def test_in_a_notebook_and_without_webgl(browser, tmp_path):
    html = '<meta charset="utf-8">' + locate(evoked())._repr_html_()
    (tmp_path / "cell.html").write_text(html, "utf-8")
    no_webgl = """const own = HTMLCanvasElement.prototype.getContext;
    HTMLCanvasElement.prototype.getContext = function (kind, options) {
      return kind === "2d" ? own.call(this, kind, options) : null; };"""
    with opened(browser, tmp_path / "cell.html", no_webgl) as page:
        cell = page.frames[1]
        cell.wait_for_selector("#viewer.ready")
        assert {"L", "R", "This browser has no WebGL,"} <= set(
            texts(saved(page, cell.locator("figure").first, "SVG"))
        )


def test_events_have_scales_places_and_their_own_warnings(browser, tmp_path):
    raw = raw_with_events(make_info(every=2), count=2)
    events = qf.localize_events(
        raw, "spike", WINDOW, "music", head=sphere(), n_sources=1, spacing=0.012
    )
    events.results[1].warnings.append("Only the second has this.")
    events.save(tmp_path, figure=True)
    assert "cluster 1 (2)" in check_summary(tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        shown = table(page, 1)
        assert list(shown["warnings"]) == ["–", "Only the second has this."]
        card = " ".join(texts(saved(page, page.locator(".cards figure").last, "SVG")))
        assert re.search(r"\d+ fT", card) and "magnetometers (fT)" in card
        assert shown["MNI152 x, y, z (mm)"][1] in card.replace("−", "-")
        check_page(page)


def test_eeglabs_components_keep_their_numbers(browser, tmp_path):
    info = make_info(("eeg",))
    maps = np.transpose([eye_field(info, (0, 0.3, 1)), pattern(info, RIGHT)])
    maps = (maps - maps.mean(axis=0)) / maps.std(axis=0)
    kind = [("labels", "O"), ("X", "O"), ("Y", "O"), ("Z", "O")]
    places = [(c["ch_name"], *1e3 * c["loc"][[1, 0, 2]] * [1, -1, 1]) for c in info["chs"]]
    content = {
        "nbchan": 64, "trials": 1, "pnts": 150, "srate": 250.0, "xmin": 0.0, "xmax": 0.596,
        "data": maps @ [pulse(), pulse(0.1)], "chanlocs": np.array(places, kind), "event": [],
        "icawinv": maps, "icaweights": np.linalg.pinv(maps), "icasphere": np.eye(64),
    }  # fmt: skip
    savemat(tmp_path / "a.set", {"EEG": content}, appendmat=False)
    out = tmp_path / "out"
    done = command("components", tmp_path / "a.set", *QUICK, "--figure", "--out", out)
    assert "numbered from 1" in " ".join(done.stdout.split()) and "Component 2" in check_summary(
        out
    )
    assert set(pandas.read_csv(out / "sources.tsv", sep="\t")["component"]) == {1, 2}
    assert qf.read_result(out / "component-001").details["flag"] == "eye"
    with opened(browser, out / "report.html") as page:
        assert page.locator("h3").all_inner_texts() == ["Component 1 eyes", "Component 2 brain"]
        check_page(page)


def test_a_group_agrees_with_its_tables_in_each_contrast(browser, tmp_path):
    people = [
        [person(n, name="early", at=0.06), person(n + 20, name="late", at=0.14)] for n in range(8)
    ]
    contrasts = {"first": {"early": 1}, "second": {"late": 1}}
    options = {"head": sphere(), "permutations": 199, "n_sources": 1}
    qf.localize_group(people, WINDOW, contrast=contrasts, **options).save(tmp_path, figure=True)
    assert {"first", "second"} <= set(check_summary(tmp_path).split())
    with opened(browser, tmp_path / "report.html") as page:
        clusters, text = table(page), page.locator("body").inner_text()
        assert set(re.findall(r"within (\d+) mm", text)) == set(table(page, 1)["95 % radius (mm)"])
        for name in ("second", "first"):
            page.locator("#contrast").select_option(name)
            time = page.locator("#now").inner_text()
            assert time in list(clusters["strongest at (ms)"][clusters["contrast"] == name])
            assert f"{name} at {time} ms (cluster" in text and f"strongest at {time} ms" in text
        page.locator("#time").press("End")
        assert "No significant cluster" in page.locator("#remark").inner_text()
        check_page(page)


def resting(seed, size=1.0):
    info, times = make_info(every=3, sfreq=100.0), np.arange(2400) / 100
    rhythm = 2e-8 * size * np.outer(pattern(info, LEFT), np.sin(2 * np.pi * 10 * times))
    return mne.io.RawArray(rhythm + noise(info, (len(times),), seed), info)


def test_rhythms(browser, tmp_path):
    qf.rhythms(resting(0), head=sphere()).save(tmp_path, figure=True, connectivity="wpli")
    assert "alpha (8–13 Hz)" in check_summary(tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        alpha, sentence = (
            table(page).set_index("band").loc["alpha (8–13 Hz)"],
            page.inner_text("h1"),
        )
        assert f"{alpha['strongest area']} ({alpha['relative power']} of" in sentence
        check_page(page)


def test_a_groups_rhythms(browser, tmp_path):
    task, rest = ([resting(n + 9 * size, size) for n in range(7)] for size in (1, 3))
    options = {"head": sphere(), "permutations": 199, "artifacts": None}
    found = qf.localize_group(task, minus=rest, method=qf.Dics(band=(8, 12)), **options)
    found.save(tmp_path, figure=True)
    assert "effect (dB)" in check_summary(tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        radii = re.findall(r"within (\d+) mm", page.locator("body").inner_text())
        assert radii and radii == list(table(page)["95 % radius (mm)"])
        check_page(page)


def test_a_studys_reports_say_whose_they_are(browser, tmp_path):
    evoked().save(tmp_path / "sub-1_ave.fif")
    evoked().crop(None, -0.1).save(tmp_path / "sub-2_ave.fif")
    (tmp_path / "study.toml").write_text(
        'recordings = "*.fif"\nwindow = ["0ms", "196ms"]\nmethod = "rap-music"\nspacing_mm = 12'
    )
    command("study", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 0)
    with opened(browser, tmp_path / "out" / "index.html") as page:
        assert page.locator("h2").all_inner_texts() == ["Failures", "Everyone's sources", "Jobs"]
        assert "sub-2" in page.locator("#failures + ul").inner_text()
        p_value = table(page, 1)["window's p-value"][0]
        page.locator("td a").click()
        assert "sub-1" in page.locator("nav").inner_text() and "sub-1" in page.title()
        assert p_value in page.locator("h1").inner_text()
        page.get_by_role("link", name="The study").click()
        page.wait_for_selector("#failures")
        check_page(page)


def test_a_studys_report_shows_a_subjects_name_but_does_not_hold_it(browser, someone, tmp_path):
    name = someone["subject"]
    evoked().save(tmp_path / f"{name}_ave.fif")
    (tmp_path / "study.toml").write_text(
        f'recordings = "*.fif"\nwindow = ["0ms", "196ms"]\nmethod = "rap-music"\nspacing_mm = 15\n'
        f'subject = "{name}"\nsubjects_dir = "{someone["subjects_dir"]}"\nhead = "sphere"'
    )
    command("study", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 0)
    (path,) = tmp_path.glob("out/jobs/*/report.html")
    assert name not in path.read_text(encoding="utf-8")
    with opened(browser, path) as page:
        assert name in page.locator("nav").inner_text()


def test_the_papers_page(browser, tmp_path):
    made, (axes,) = style.panels(1, 1, width=10)
    axes.contourf(np.random.default_rng(0).random((60, 60)), 20)
    axes.set_xlabel("x (cm)")
    claims = [claim("A claim that fails", 1.0, 2.0, False)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(PAPERS, "jun-2006", lambda: Outcome("Title", "", claims, {"map": made}))
        assert command("reproduce", "jun-2006", "--out", tmp_path).exit_code == 0
    assert (tmp_path / "report.html").stat().st_size < 1e6
    with opened(browser, tmp_path / "report.html") as page:
        check_page(page)


def test_the_manual_is_searched_from_disk(browser, tmp_path):
    slow = "tutorials/\nreference.md"
    build(
        load_config(
            str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path), strict=False, exclude_docs=slow
        )
    )
    with opened(browser, tmp_path / "index.html") as page:
        page.locator("input[name=q]").first.fill("plot_summary")
        page.keyboard.press("Enter")
        page.locator("#mkdocs-search-results h3 a[href*='figures.html']").first.click()
        assert "plot_summary" in page.locator("[role=main]").inner_text()
