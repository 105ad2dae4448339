"""The dashboard, in real headless Chromium."""

import functools
import http.server
import threading

import pytest
from fastapi import FastAPI
from selenium.common import NoSuchElementException, StaleElementReferenceException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from tests.waiting import WAIT_LIMIT, until
from tests.web.browser import CHROMIUM, DRIVER, open_browser
from tests.web.serving import TOKEN, serving
from tests.web.shop import MARKUP, Fragile, counter, double, refund, sums
from tests.workflows.parts import line
from tutela import Child, Context, Signal, Supervisor, Workflow, action

pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs the packages chromium and chromium-driver")


class Tab:
    def __init__(self, driver):
        self.driver = driver

    def until(self, condition):
        passing = (NoSuchElementException, StaleElementReferenceException)
        return WebDriverWait(self.driver, WAIT_LIMIT, 0.1, passing).until(lambda _: condition())

    def find(self, selector):
        return self.until(lambda: self.driver.find_element(By.CSS_SELECTOR, selector))

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def sees(self, text, selector="main"):
        self.until(lambda: text in self.driver.find_element(By.CSS_SELECTOR, selector).text)

    def press(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def open(self, base_url):
        self.driver.get(f"{base_url}/#token={TOKEN}")
        self.sees("Supervision tree")

    def go(self, fragment):
        self.driver.execute_script("location.hash = arguments[0]", fragment)


@pytest.fixture(scope="module")
def driver():
    with open_browser() as opened:
        yield opened


@pytest.fixture
def blank_tab(driver, served):
    yield Tab(driver)
    driver.get("about:blank")
    # A refusal is logged under "network". Anything else is a script's error, or something that the policy blocked.
    assert [
        entry for entry in driver.get_log("browser") if entry["level"] == "SEVERE" and entry["source"] != "network"
    ] == []


@pytest.fixture
def tab(blank_tab, api):
    blank_tab.open(api.base_url)
    return blank_tab


def test_a_crash_and_its_restart_appear_by_themselves(tab, shop):
    shop.spawn(Supervisor([Child(Fragile, name="fragile")], name="top"))
    tab.sees("running", '[data-key="top/fragile"]')
    shop.find("top/fragile").tell("ouch")
    tab.sees("1", '[data-key="top/fragile"] .restarts')
    tab.sees("RuntimeError crashed top/fragile", ".failure")
    tab.find(".failure summary").click()
    tab.sees("raise RuntimeError(message)", ".failure pre")
    assert tab.find(".chart .bar[d^=M]") and "MiB" in tab.find('[data-kind="instance"]').text


def test_a_run_is_started_stepped_and_resumed_by_keyboard(tab, shop):
    tab.press("4")
    tab.find("button.primary").send_keys(Keys.ENTER)
    Select(tab.find("dialog select")).select_by_visible_text("sums")
    tab.find("dialog textarea").clear()
    tab.find("dialog textarea").send_keys('{"number": 4}', Keys.TAB, Keys.SPACE, Keys.TAB, Keys.ENTER)

    def colour(step, status):
        return tab.find(f'.graph [data-key="{step}"][data-status="{status}"] rect').value_of_css_property("stroke")

    held = colour("double", "held")
    tab.find('[data-verb="step"]').send_keys(Keys.ENTER)
    assert colour("double", "success") != held == colour("invert", "held")
    assert tab.driver.switch_to.active_element.text == "Step"
    tab.press(Keys.TAB, Keys.ENTER)
    tab.sees("success", ".title")
    assert [run.result() for run in shop.runs()] == [{"invert": 0.125}]
    tab.driver.execute_script("arguments[0].focus()", tab.find('.graph [data-key="double"]'))
    tab.press(Keys.ENTER)
    tab.sees('INPUT\n{\n  "number": 4\n}\nOUTPUT\n8', ".step")


def test_approvals_are_answered_in_forms_made_from_the_schema(tab, shop):
    run = shop.start(refund, {"question": "Pay the first?"}, id="r1")
    tab.press("5")
    tab.find("[name=amount]").send_keys("7", Keys.ENTER)
    second = shop.start(refund, {"question": "Pay the second?"}, id="r0")
    tab.sees("Pay the second?")  # a refresh has put a card in front, and must have left the typing alone
    assert (tab.driver.switch_to.active_element.get_property("value"), run.status) == ("7", "suspended")

    def within(selector):
        return tab.find(f'[data-key^="r1 "] {selector}')

    within("button.primary").click()
    tab.sees("multiple of 5", '[data-key^="r1 "] .refusal')
    within("[name=amount]").send_keys("5")
    Select(within("[name=by]")).select_by_visible_text("voucher")
    within("[name=urgent]").click()
    within("[name=tags]").clear()
    within("[name=tags]").send_keys('["late"]')
    within("[name=city]").send_keys("Oslo")
    within("button.primary").click()
    filled = {
        "amount": 75,
        "by": "voucher",
        "urgent": True,
        "note": None,
        "tags": ["late"],
        "address": {"city": "Oslo"},
    }
    assert run.result(WAIT_LIMIT)["gate"] == {"response": "approved", "data": filled}
    tab.find('[data-key^="r0 "] button[value="1"]').click()
    tab.sees("Nothing waits for an answer.")
    assert second.snapshot().steps["gate"].output == {"response": "rejected", "data": None}


def test_markup_is_shown_as_text_on_every_page(tab, shop):
    shop.agent("notes", MARKUP).ask(Signal("note", [MARKUP, 2**64 + 1]))
    shop.agent(counter, MARKUP).tell(Signal("fail", {"message": MARKUP}))
    shop.start(refund, {"question": MARKUP}, id=MARKUP).wait(WAIT_LIMIT)

    def is_text(*selectors):
        for selector in selectors:
            tab.until(
                lambda selector=selector: any(MARKUP in each.get_property("textContent") for each in tab.all(selector))
            )
        assert tab.all("main img, main script") == []

    is_text(".tree .branch", ".failure .message", ".failure pre", "td > a")
    tab.find('.tree [data-key^="agents/notes"] a').click()
    is_text("td > a", "td code", "h2", "pre")
    tab.sees(str(2**64 + 1), "pre")
    tab.press("5")
    is_text(".approval h2", ".approval pre")
    tab.find(".approval a").click()
    is_text("h1", ".step pre")
    tab.go(f"#/tree?path={MARKUP}")
    is_text("#notice")


def test_a_graph_with_loops_has_each_state_once_and_no_box_on_another(tab, shop):
    transitions = {("a", "ok"): "b", ("b", "ok"): "c", ("b", "again"): "b", ("c", "back"): "a", ("c", "ok"): "done"}
    nodes, transitions["*", "error"] = dict.fromkeys("abc", double), "failed"
    shop.start(Workflow("loops", initial="a", nodes=nodes, transitions=transitions), {"number": 1}, id="r")
    tab.go("#/run?id=r")
    tab.sees("done", '.graph g[data-tone="good"]')
    assert sorted(name.text for name in tab.all(".graph .name")) == ["a", "b", "c", "done", "failed"]
    assert len({(box.get_attribute("x"), box.get_attribute("y")) for box in tab.all(".graph rect")}) == 5
    assert (len(tab.all(".graph .arrow")), len(tab.all(".graph .taken"))) == (8, 3)


def test_agents_are_paged_and_searched_and_the_theme_switches(tab, shop):
    for number in range(60):
        shop.agent(counter, f"c{number:02}")
    tab.press("3")
    tab.find("a[rel=next]").click()
    tab.sees("counter/c59")
    assert len(tab.all("tbody tr")) == 10
    light = tab.find("body").value_of_css_property("background-color")
    tab.press("t", "/", "c33")
    tab.until(lambda: [row.get_attribute("data-key") for row in tab.all("tbody tr")] == ["counter/c33"])
    assert tab.find("body").value_of_css_property("background-color") != light


def test_signing_in_under_a_prefix_loads_nothing_from_elsewhere(blank_tab, shop):
    def around(inner):
        outer = FastAPI()
        outer.mount("/ops", inner)
        return outer

    tab = blank_tab
    with serving(shop, around) as api:
        tab.driver.get(f"{api.base_url}/ops#token=wrong")
        tab.sees("That token is wrong.", "form")
        tab.press(TOKEN, Keys.ENTER)
        tab.sees("Supervision tree")
        tab.driver.refresh()
        tab.sees("Supervision tree")
        assert "token" not in tab.driver.current_url
        loaded = tab.driver.execute_script("return performance.getEntriesByType('resource').map(each => each.name)")
        assert loaded and all(url.startswith(f"{api.base_url}/ops/") for url in loaded)
    tab.sees("Offline", "#header")


def test_another_site_in_a_signed_in_browser_changes_nothing(tab, api, shop, tmp_path):
    run = shop.start(sums, {"number": 1}, id="r", mode="step")
    (tmp_path / "index.html").write_text(f'<form method="post" action="{api.base_url}/runs/r/cancel"><button>Go</form>')
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as other_site:
        threading.Thread(target=other_site.serve_forever, args=(0.05,)).start()
        try:
            tab.driver.get(f"http://127.0.0.1:{other_site.server_port}/")
        finally:
            other_site.shutdown()
    attempts = """
        const [url, token, done] = arguments;
        const blind = fetch(url, {method: "POST", mode: "no-cors", credentials: "include"});
        const withToken = fetch(url, {method: "POST", headers: {Authorization: `Bearer ${token}`}});
        Promise.allSettled([blind, withToken]).then((all) => done(all.map((each) => each.status)));
    """
    outcomes = tab.driver.execute_async_script(attempts, f"{api.base_url}/runs/r/cancel", TOKEN)
    tab.find("button").click()
    tab.until(lambda: "Unauthorized" in tab.driver.page_source)
    assert (outcomes, run.status) == (["fulfilled", "rejected"], "paused")
    tab.driver.get_log("browser")  # the browser's own complaint about the second attempt


@pytest.mark.system
def test_a_runs_stream_grows_as_text_and_queues_are_counted(blank_tab, api, shop, tmp_path):
    def talk(ctx: Context):
        ctx.stream("Hello, ")
        ctx.stream(MARKUP)
        ctx.progress(1, 2, MARKUP)
        until((tmp_path / "gate").exists)
        ctx.stream({"tool": "search"})

    (tab := blank_tab).open(api.base_url)
    shop.queue(MARKUP).pause()
    tab.sees(MARKUP, ".queues td")
    tab.sees("paused", ".queues .pill")
    shop.start(line({"talk": action(talk, timeout=0)}), id="a/b")
    tab.go("#/run?id=a/b")
    tab.sees(f"Hello, {MARKUP}", ".stream pre")
    tab.sees(f"1 of 2: {MARKUP}", ".step")
    (tmp_path / "gate").touch()
    tab.until(lambda: tab.find(".stream pre").text == f'Hello, {MARKUP}\n{{"tool":"search"}}')
    assert not tab.all("main img, main script")


@pytest.mark.system
def test_a_failed_undo_and_then_the_run_are_retried(tab, shop):
    broken = {"undo", "ship"}

    @action(timeout=0)
    def charge(ctx: Context):
        ctx.stream("charged ")

    @charge.undo(timeout=0)
    def give_back(params, result):
        assert "undo" not in broken

    @action(timeout=0)
    def ship(ctx: Context):
        ctx.stream("shipping")
        assert "ship" not in broken

    run = shop.start(line({"charge": charge, "ship": ship}, saga=True), id="r")
    tab.go("#/run?id=r")
    tab.find('[data-verb="retry_undo"]')
    assert tab.find('[data-verb="retry"]').get_attribute("aria-disabled") == "true"
    broken.clear()
    tab.find('[data-verb="retry_undo"]').click()
    tab.find('[data-verb="retry"][aria-disabled="false"]').click()
    tab.sees("success", ".title")
    assert run.status == "success" and not tab.all('[data-verb^="retry"]')
