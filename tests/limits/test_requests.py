import json

import pytest

from tests.limits.cap import MORE_MEMORY
from tests.web.serving import problem, raw_request, serving
from tutela import Agent, Instance
from tutela.web.bodies import MAX_DEPTH

SIGNALS = "/agents/sink/s/signals"
sink = Agent("sink")
sink.on("**", timeout=0)(lambda: None)


@pytest.fixture(scope="module")
def api():
    with Instance("limits", agents=[sink]) as shop, serving(shop) as client:
        yield client


def test_a_body_is_refused_by_its_declared_length(api):
    with raw_request(api, f"POST {SIGNALS}", f"Content-Length: {4 * MORE_MEMORY}") as connection:
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


def test_a_body_of_no_declared_length_is_refused_before_its_end(api):
    with raw_request(api, f"POST {SIGNALS}", "Transfer-Encoding: chunked") as connection:
        connection.sendall(b"%x\r\n" % (4 * MORE_MEMORY) + bytes(2**20 + 1))
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize(("levels", "status"), [(MAX_DEPTH, 200), (MAX_DEPTH + 1, 400), (400_000, 400)])
def test_the_depth_of_a_body(api, levels, status):
    body = '{"type": "a", "data": ' + "[" * (levels - 1) + "]" * (levels - 1) + "}"
    response = api.post(SIGNALS, content=body, headers={"Content-Type": "application/json"})
    assert (response.status_code, "100 levels" in response.text) == (status, status == 400)


def test_a_long_type_is_refused_and_not_repeated(api):
    assert len(json.dumps(problem(api.post(SIGNALS, json={"type": "a." * 400_000}), 400))) < 1000


@pytest.mark.parametrize(
    ("allowed", "too_much"), [("/agents?limit=500", "/agents?limit=501"), ("/tree?depth=20", "/tree?depth=21")]
)
def test_the_size_of_a_page(api, allowed, too_much):
    assert api.get(allowed).status_code == 200
    problem(api.get(too_much), 400)
