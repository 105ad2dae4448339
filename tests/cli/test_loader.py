import pytest

APP = """
import sys
from tutela import Agent
import neighbour

agent = Agent("agent")

@agent.on("where")
def where(one: int = neighbour.ONE):
    return {"one": one, "module": __name__ if __name__ in sys.modules else "by value"}
"""


@pytest.mark.parametrize(
    ("app", "named", "module"),
    [
        ("apps/my-shop.py", None, "my-shop"),
        ("apps/signal.py", None, "by value"),
        ("apps/shop.v2.py", None, "by value"),
        ("package/inner/shop.py", None, "package.inner.shop"),
        ("corner_shop.py", "corner_shop", "corner_shop"),
    ],
)
def test_workers_find_the_apps_actions(tutela, tmp_path, app, named, module):
    for folder in ("package", "package/inner"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "__init__.py").touch()
    (tmp_path / "apps").mkdir()
    (tmp_path / app).write_text(APP)
    (tmp_path / app).with_name("neighbour.py").write_text("ONE = 1")
    (tmp_path / "signals").write_text('{"type": "where"}')
    (agent,) = tutela("run", named or app, "--signals", "signals", "--json").json["agents"]
    assert agent["state"] == {"one": 1, "module": module}
