import json
import re

from tests.core.test_signal import EVENT
from tests.fuzz.fuzzing import REFUSED, fuzz, mutated, outcome
from tutela import Signal
from tutela.core.codec import PLAIN
from tutela.core.signal import attributes_of

RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
NAMES = [*EVENT, "data_base64", "extensions", "self", "Upper", "", "traceparent", "a" * 5000]
VALUES = [None, True, 0, 2**31, -(2**31), 1.5, "", "a", "AA==", "\x00", "\ud800", "\uffff", "1.0", [], {"a": [{}]}]
TIMES = ["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:60.5-00:00", "2030-01-01t00:00:00.123456789z"]
TIME_PIECES = [*"0169:-+.,TZW ", ":30", "٣"]
PIECES = [*'{}[]",:\\-0e \x00\ufeff😀', "\\u", "\\ud800", "NaN", "-Infinity", "1e999", "null", '{"a":']


def damaged_event(rng):
    event = {name: value for name, value in EVENT.items() if name == "type" or rng.random() < 0.5}
    for _ in range(rng.randrange(2)):
        event[rng.choice(NAMES)] = rng.choice(VALUES)
    if rng.random() < 0.3:
        event["time"] = mutated(rng, rng.choice(TIMES), TIME_PIECES)
    text = mutated(rng, json.dumps(event), PIECES)
    if rng.random() < 0.8:
        return text
    return mutated(rng, text.encode(rng.choice(("utf-8", "utf-8-sig", "utf-16", "utf-32-be"))), [b"\xff", b"\0"])


def test_an_event_that_is_taken_can_be_written_and_stored():
    def check(text):
        if (signal := outcome(Signal.from_json, text)) is REFUSED:
            return REFUSED
        assert Signal.from_dict(PLAIN.decode(PLAIN.encode(attributes_of(signal)))) == signal
        if signal.datacontenttype not in (None, "application/json"):
            return outcome(signal.to_json)
        written = signal.to_json()
        assert Signal.from_json(written) == signal
        assert signal.time is None or RFC_3339.fullmatch(json.loads(written)["time"])
        return signal

    fuzz(damaged_event, check, quick=2000)
