"""Values and errors of pandas and httpx cross to a worker and back, with default options."""

import http.server
import threading

import pytest

from tutela import ActionError


@pytest.mark.system
def test_pandas(shop):
    import pandas as pd

    def totals(sales: pd.DataFrame, since: pd.Timestamp, column: str = "amount") -> pd.Series:
        return sales[sales["day"] >= since].groupby("shop", observed=True)[column].sum()

    days = pd.date_range("2030-01-01", periods=3, tz="Europe/Paris")
    sales = pd.DataFrame({"day": days, "shop": pd.Categorical(["a", "b", "b"]), "amount": pd.array([1, None, 3])})
    pd.testing.assert_series_equal(shop.run(totals, {"sales": sales, "since": days[1]}), totals(sales, days[1]))

    def captured():
        return int(sales["amount"].sum())

    assert shop.run(captured) == 4
    sales.loc[0, "amount"] = 10
    assert shop.run(captured) == 13
    with pytest.raises(ActionError) as raised:
        shop.run(lambda: sales.query("missing > 1"))
    assert isinstance(raised.value.__cause__, pd.errors.UndefinedVariableError)


class Refusing(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(429)
        self.send_header("Retry-After", "7")
        self.end_headers()
        self.wfile.write(b'{"reason": "slow down"}')

    def log_message(self, *_):
        pass


def test_an_http_status_error_keeps_its_response(shop):
    import httpx

    def fetch(url: str):
        httpx.get(url, trust_env=False).raise_for_status()

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/orders"
        try:
            with pytest.raises(ActionError) as raised:
                shop.run(fetch, {"url": url})
        finally:
            server.shutdown()
    error = raised.value.__cause__
    assert type(error) is httpx.HTTPStatusError
    assert (error.response.status_code, error.response.headers["retry-after"]) == (429, "7")
    assert (error.response.json(), str(error.request.url)) == ({"reason": "slow down"}, url)
