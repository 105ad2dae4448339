import subprocess
import sys
from pathlib import Path

import pytest

APP = Path(__file__).parents[2] / "examples" / "order" / "app.py"


@pytest.mark.system
@pytest.mark.parametrize(
    ("response", "ending"),
    [
        ("approved", "success ['parcel-tea', 'parcel-rice']\n"),
        ("rejected", "failure the order was rejected\n"),
    ],
)
def test_an_order_is_charged_once_and_then_shipped_or_refunded(tmp_path, response, ending):
    def python(*args):
        return subprocess.run([sys.executable, *args], cwd=tmp_path, capture_output=True, text=True, timeout=100).stdout

    order = APP, "order-17", "tea", "rice", "--wait", "0"
    assert python(*order).startswith("charged 800\n")
    assert python(*order) == "suspended review\n"
    answered = python("-m", "tutela", "respond", APP, "order-17", response, "--storage", "orders.db")
    assert ("refunded 800" in answered) == (response == "rejected")
    assert python(*order) == ending
