"""The report as a reader sees it: a file opened in Chromium, with the network off."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from distheat.report.figures import draw_figures
from distheat.report.page import render_page
from tests.report.made_up import AWKWARD, made_up_example, made_up_results

OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
]
MARKUP = "<script>document.title = 'ran'</script><b>{{ 6 * 7 }}</b>"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The path of a page, and the number of pictures that it should hold."""
    results = made_up_results(quantiles=(0.8, 0.9), references=["<b>"], stations=AWKWARD)
    results.summary["about"] |= {"name": MARKUP, "notes": [MARKUP], "data": {MARKUP: "/long" * 80}}
    results.summary["warnings"].append(MARKUP)
    figures = draw_figures(results, made_up_example(4))
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(render_page(results, figures), encoding="utf-8")
    return path, sum(name.endswith(".png") for name in figures)


@pytest.mark.parametrize("width", [1400, 360])
def test_the_page_needs_no_network_and_fits_the_window(browser, report, width):
    path, pictures = report
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())

    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not complaints
    assert page.locator("#skill li").first.bounding_box()["y"] < 700
    shown = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 ? image.width : 0)")
    assert len(shown) == pictures and min(shown) >= 320

    assert page.locator("#headline table").bounding_box()["width"] < width

    page.get_by_text("Where the power mean helps (test)").click()
    assert page.get_by_text("=1+1", exact=True).first.is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width

    assert page.locator("h1").inner_text() == MARKUP and page.title().startswith(MARKUP)
    assert page.locator("script, b").count() == 0
    page.close()
