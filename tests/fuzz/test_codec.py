import datetime as dt
from decimal import Decimal
from pathlib import Path, PurePosixPath, PureWindowsPath
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
import pytest

from tests.core.test_codec import with_types
from tests.fuzz.fuzzing import REFUSED, fuzz, mutated, outcome
from tutela import InvalidInputError
from tutela.core.codec import PLAIN

SCALARS = [
    *(None, True, 0, -1, 2**63, 2**64, -(2**200), 1.5, float("inf"), 1j, "", "é\x00\ud800", "x" * 3000, b"\xff"),
    *(Decimal("1.10"), UUID(int=7), Path("/a/b"), PurePosixPath("a"), PureWindowsPath("C:/a"), dt.timedelta.max),
    *(dt.date.min, dt.datetime.max, dt.time(1, 2, fold=1), dt.datetime(2030, 1, 2, tzinfo=dt.UTC)),
    dt.datetime(2030, 7, 1, tzinfo=ZoneInfo("Europe/Berlin")),
]
PIECES = [
    *(bytes([byte]) for byte in range(256)),
    *[b"\xc7\x00\x01", b"\x92\xc7\x00\x02", b"\x81\x91", b"\xdd\x00\x00\x0f\xff", b"\xdf\xff\xff\xff\xff"] * 8,
    *[b"\xd6\xff\x00\x00\x00\x01", b"|", b"|0|=", b"../", b"sNaN", b"E+999999999999999999"] * 8,
]
BROKEN_PAYLOADS = [b"|", b"=", b"9", b"-", b"/", b"..", b"\x00", b"\xff", b"E", b"sNaN", b"+01:00", b"tzdata.zi"]


def any_key(rng):
    return rng.choice(SCALARS) if rng.random() < 0.8 else (any_key(rng), frozenset([any_key(rng)]))


def any_value(rng, depth=3):
    kind, count = rng.choice((None, None, list, tuple, set, dict)) if depth else None, range(rng.randrange(4))
    if kind is dict:
        return {any_key(rng): any_value(rng, depth - 1) for _ in count}
    if kind is set:
        return {any_key(rng) for _ in count}
    return rng.choice([*SCALARS, bytearray(b"a")]) if kind is None else kind(any_value(rng, depth - 1) for _ in count)


def damaged_bytes(rng):
    if rng.random() < 0.7:
        return mutated(rng, PLAIN.encode(any_value(rng)), PIECES)
    leaf = msgpack.unpackb(PLAIN.encode(rng.choice(SCALARS[14:])))
    code = leaf.code if rng.random() < 0.8 else rng.randrange(17)
    return msgpack.packb(msgpack.ExtType(code, mutated(rng, leaf.data, BROKEN_PAYLOADS)))


def test_damaged_bytes_give_plain_data_or_a_refusal():
    def check(data):
        if (value := outcome(PLAIN.decode, data)) is not REFUSED:
            try:
                PLAIN.decode(PLAIN.encode(value))
            except InvalidInputError as error:
                assert "levels deep" in error.message
        return value

    fuzz(damaged_bytes, check, quick=2000)


def test_values_come_back_as_they_were():
    def check(value):
        assert with_types(PLAIN.decode(PLAIN.encode(value))) == with_types(value)

    fuzz(any_value, check, quick=300)


@pytest.mark.parametrize("data", [b"\xc7\x00\x01", b"\x92\x01\xc7\x00\x02", b"\x81\xc7\x00\x01\x91\xc7\x00\x01"])
def test_a_mark_out_of_place_is_refused(data):
    with pytest.raises(InvalidInputError, match="out of place"):
        PLAIN.decode(data)


def test_the_timestamp_of_msgpack_itself_is_a_datetime():
    assert PLAIN.decode(msgpack.packb(msgpack.Timestamp(86_400))) == dt.datetime(1970, 1, 2, tzinfo=dt.UTC)


def test_a_key_that_cannot_be_printed_still_gives_a_path():
    with pytest.raises(InvalidInputError, match=r"value\[<int>\]: a value of type object"):
        PLAIN.encode({10**5000: object()})
