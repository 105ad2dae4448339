"""A mock of OpenAI's chat completions API, on loopback. Pydantic AI's real client talks to it."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.waiting import WAIT_LIMIT

API_KEY = "sk-test-4f9c2e71b8d04a6f93e5"


class Status(NamedTuple):
    code: int
    message: str = "refused"
    retry_after: float | None = None


class Call(NamedTuple):
    name: str
    arguments: dict


def model_at(url, name="mock"):
    """The client's own retries are off, so that each request that arrives is one attempt of a step."""
    from openai import AsyncOpenAI
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    client = AsyncOpenAI(base_url=url, api_key=API_KEY, max_retries=0)
    return OpenAIChatModel(name, provider=OpenAIProvider(openai_client=client))


def rounds_in(request):
    """How many responses the model has given since the last prompt."""
    roles = [message["role"] for message in request["messages"]]
    return roles[len(roles) - roles[::-1].index("user") :].count("assistant")


def unanswered_calls(messages):
    """The ids that break the API's rule: an assistant's tool calls are each followed at once by one result."""
    broken, open_ids = [], []
    for message in messages:
        if message["role"] != "tool":
            broken += open_ids
            open_ids = [call["id"] for call in message.get("tool_calls") or ()]
        elif message["tool_call_id"] in open_ids:
            open_ids.remove(message["tool_call_id"])
        else:
            broken.append(message["tool_call_id"])
    return broken + open_ids


class Provider:
    """`answer` takes a request's body. It returns a `Status`, or a list of text, `Call`s and functions to call."""

    def __init__(self):
        self.answer = lambda request: ["hello"]
        self.requests, self.times = [], []
        self._closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.provider = self
        self.url = f"http://127.0.0.1:{self._server.server_port}/v1"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def answer_in_turn(self, *answers):
        left = iter(answers)
        self.answer = lambda request: next(left)

    def stall(self):
        self._closing.wait(WAIT_LIMIT)

    def close(self):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        provider = self.server.provider
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        provider.times.append(time.monotonic())
        provider.requests.append(request)
        if self.headers["authorization"] != f"Bearer {API_KEY}":
            answer = Status(401)
        elif broken := unanswered_calls(request["messages"]):
            answer = Status(400, f"tool calls and results do not match: {broken}")
        else:
            answer = provider.answer(request)
        try:
            if isinstance(answer, Status):
                self._refuse(answer)
            elif request.get("stream"):
                self._stream(answer, len(request["messages"]))
            else:
                self._answer_whole(answer, len(request["messages"]))
        except ConnectionError:  # The client was killed, or gave up.
            pass

    def _begin(self, code, content_type, **headers):
        self.send_response(code)
        for name, value in {"content-type": content_type, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()

    def _refuse(self, status):
        wait = {} if status.retry_after is None else {"retry-after": status.retry_after}
        self._begin(status.code, "application/json", **wait, **{"set-cookie": "session=private-cookie"})
        self.wfile.write(json.dumps({"error": {"message": status.message, "type": "error"}}).encode())

    def _answer_whole(self, parts, position):
        calls = [_tool_call(part, position, index) for index, part in enumerate(parts) if isinstance(part, Call)]
        text = "".join(part for part in parts if isinstance(part, str))
        message = {"role": "assistant", "content": text or None, "tool_calls": calls or None}
        self._begin(200, "application/json")
        self.wfile.write(_body("chat.completion", message=message, finish_reason="stop").encode())

    def _stream(self, parts, position):
        self._begin(200, "text/event-stream")
        for index, part in enumerate(parts):
            if isinstance(part, Call):
                self._chunk({"tool_calls": [_tool_call(part, position, index)]})
            elif isinstance(part, str):
                self._chunk({"content": part})
            else:
                part()
        self._chunk({}, "stop")
        self.wfile.write(b"data: [DONE]\n\n")

    def _chunk(self, delta, reason=None):
        self.wfile.write(f"data: {_body('chat.completion.chunk', delta=delta, finish_reason=reason)}\n\n".encode())

    def log_message(self, *args):
        pass


def _tool_call(call, position, index):
    function = {"name": call.name, "arguments": json.dumps(call.arguments)}
    return {"index": index, "id": f"call_{position}_{index}", "type": "function", "function": function}


def _body(kind, **choice):
    return json.dumps(
        {"id": "mock", "object": kind, "created": 1, "model": "mock", "choices": [{"index": 0, **choice}]}
    )
