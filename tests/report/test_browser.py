"""The page in a real Chromium."""

import os

import pytest

from esel.report.page import write_page
from scripts.screenshot import chromium, find_chromium
from tests.support.answers import cascade_pool
from tests.support.endpoint import Endpoint, refusal, specialist
from tests.support.projects import Project
from tests.support.reports import finish, record, table_of
from tests.support.tables import random_scores

MARKUP = '</pre></style><script>document.title="ran"</script><img src="x.png"> {{ 7 * 7 }} & "quoted"'
LONG = "a-name-with-no-end" + "x" * 150

# The least ratio of contrast between any text and what lies behind it, by WCAG's formula.
CONTRAST = """() => {
    const channels = colour => colour.match(/[\\d.]+/g).map(Number);
    const light = colour => channels(colour).slice(0, 3).map(v => v / 255)
        .map(v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4)
        .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
    const behind = node => {
        const colour = getComputedStyle(node).backgroundColor;
        return channels(colour)[3] === 0 ? behind(node.parentElement) : colour;
    };
    const written = [...document.querySelectorAll("main :not(title)")]
        .filter(node => [...node.childNodes].some(child => child.nodeType === 3 && child.data.trim()));
    return Math.min(...written.map(node => {
        const style = getComputedStyle(node);
        const ends = [light(node instanceof SVGElement ? style.fill : style.color), light(behind(node))];
        return Math.max(...ends) / Math.min(...ends);
    }));
}"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    endpoint = Endpoint(lambda call: refusal(400, MARKUP) if call.task % 20 == 7 else f"{specialist(call)} {MARKUP}")
    project = Project(folder, endpoint.url, tasks=50)
    project.config["prompts"] = {MARKUP: {"system": MARKUP, "user": "{{ question }}"}, LONG: "{{ question }}"}
    project.config |= {"include": [f"m0/{MARKUP}", f"m1/{LONG}"], "holdout": 0.5, "max_error_rate": 1}
    for number, task in enumerate(project.tasks):
        task |= {"id": f"{number} {MARKUP}", "group": [MARKUP, "العربية", LONG][number % 3]}
        task["question"] += f" {MARKUP} {LONG}"
    try:
        live = finish(project)
    finally:
        endpoint.close()
    pairwise = record(folder / "table", table_of(random_scores(0, 20, 60)), k=3, method="minimax", budget="50%")
    pool = cascade_pool()
    pool.names[:3] = [MARKUP, LONG, "العربية"]
    policy = record(folder / "policy", pool.table(), k=3, objective="cost")
    return {"live": live, "pairwise": pairwise, "policy": policy}


@pytest.fixture(scope="module")
def page(pages):
    """Started after the runs, since Playwright keeps an event loop running."""
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("install Chromium to test the page")
    with chromium() as browser:
        yield browser.new_page()


def show(page, run):
    write_page(run, run.folder / "report.html", quote=True)
    page.goto((run.folder / "report.html").as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")


def test_users_text_stays_text_and_nothing_is_loaded(page, pages):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    show(page, pages["live"])
    assert requests == [page.url]
    assert page.locator("script, img").count() == 0
    for section in ("decision", "members", "serving", "groups", "errors", "samples", "deploy"):
        assert MARKUP in page.inner_text(f"#{section}")


@pytest.mark.parametrize(
    ("name", "scheme", "width"),
    [
        ("live", "light", 320),
        ("live", "dark", 1200),
        ("pairwise", "dark", 375),
        ("pairwise", "light", 768),
        ("policy", "dark", 320),
    ],
)
def test_the_page_fits_and_can_be_read(page, pages, name, scheme, width):
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": width, "height": 800})
    show(page, pages[name])
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CONTRAST) >= 4.5
    red = page.evaluate("Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])")
    assert (red < 128) == (scheme == "dark")


def test_a_policy_is_drawn_where_its_accuracy_and_cost_put_it(page, pages):
    show(page, pages["policy"])
    assert page.locator("script, img").count() == 0
    assert MARKUP in page.inner_text("#decision")
    ours, best = (page.locator(f".plot g.{each}").bounding_box() for each in ("main circle", "singles rect"))
    assert ours["x"] < best["x"]  # cheaper
    assert ours["y"] < best["y"]  # and more accurate


def test_bars_are_drawn_to_scale(page, pages):
    show(page, pages["pairwise"])
    rows = page.locator("#rivals .row").all()
    assert len(rows) == 17
    for row, rival in list(zip(rows, pages["pairwise"].result.rivals, strict=True))[::8]:
        bar, track = (row.locator(part).bounding_box()["width"] for part in ("i.main", ".track"))
        assert bar / track == pytest.approx(rival.holdout_win_rate, abs=0.005)
        assert rival.name in row.inner_text()
