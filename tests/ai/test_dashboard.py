import pytest
from pydantic_ai.messages import TextPart

from tests.ai import actions
from tests.ai.scripts import Script, call
from tests.waiting import WAIT_LIMIT
from tests.web.browser import CHROMIUM, DRIVER, open_browser
from tests.web.serving import serving
from tests.web.shop import MARKUP
from tests.web.test_dashboard import Tab
from tutela.ai import Orchestrator, tool

pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs the packages chromium and chromium-driver"),
]


def test_what_a_model_writes_stays_text(instance):
    script = Script([call("refund", journal=MARKUP)], [TextPart(MARKUP)])
    run = instance.start(Orchestrator(script.agent(tool(actions.refund, approval=True))), {"prompt": "hi"})
    (request,) = run.wait(WAIT_LIMIT).requests
    with serving(instance) as api, open_browser() as driver:
        tab = Tab(driver)

        def shows_as_text(selector):
            tab.until(lambda: any("<img" in each.get_property("textContent") for each in tab.all(selector)))
            assert tab.all("main img, main script") == []

        tab.open(str(api.base_url).rstrip("/"))
        tab.press("5")
        shows_as_text(".approval h2")
        shows_as_text(".approval pre")
        tab.find(".approval a").click()
        run.respond(request.id, "rejected")
        assert run.result(WAIT_LIMIT) == MARKUP
        tab.sees("helper:request:2")
        shows_as_text("main pre")
