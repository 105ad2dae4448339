"""The generator of the reference shows what the docstrings say, and reports what they leave out."""

import dataclasses
import math

import pytest

from scripts import generate_reference
from scripts.generate_reference import render_entry
from scripts.public_api import describe, problems


class _Base:
    def close(self, timeout=10.0):
        """Close it.

        Args:
            timeout: How long to wait,
                in seconds.

        Returns:
            One of these: True or False.

        Raises:
            Timeout: It took too long.
        """


@dataclasses.dataclass
class Documented(_Base):
    """A shop.

    Args:
        name: Its name.
        tags: Its tags.
    """

    name: str = "corner"
    tags: list[str] = dataclasses.field(default_factory=list, kw_only=True)
    limit: float = dataclasses.field(default=math.inf, kw_only=True)
    """Its limit."""

    @property
    def is_open(self):
        """Whether it is open."""

    @classmethod
    def of(cls, *names):
        """Build one.

        Args:
            *names: Its names.
        """


@dataclasses.dataclass
class Undocumented:
    size: int

    @property
    def area(self): ...

    def grow(self, by, **options):
        """Grow it.

        Args:
            by: How much.
        """

    def _private(self, unmentioned): ...


def test_a_class_is_shown_with_its_own_members_and_those_of_its_private_bases():
    entry = describe("Shop", Documented)
    assert list(problems(entry)) == []
    assert render_entry(entry).split("\n\n") == [
        "### `Shop`",
        '**`Shop(name="corner", *, tags=..., limit=math.inf)`**',
        "A shop.",
        "- `name`: Its name.\n- `tags`: Its tags.",
        "Attributes:",
        "- `limit`: Its limit.",
        "**`Shop.is_open`**",
        "Whether it is open.",
        "**`Shop.of(*names)`** (called on the class)",
        "Build one.",
        "- `*names`: Its names.",
        "**`Shop.close(timeout=10)`**",
        "Close it.",
        "- `timeout`: How long to wait,\n  in seconds.\n"
        "- Returns: One of these: True or False.\n"
        "- Raises `Timeout`: It took too long.",
    ]


def test_each_missing_docstring_and_undescribed_argument_is_reported():
    assert list(problems(describe("Field", Undocumented))) == [
        "Field has no docstring",
        "Field does not describe its argument 'size'",
        "Field.area has no docstring",
        "Field.grow does not describe its argument 'options'",
    ]


def test_a_public_name_with_no_topic_is_an_error(monkeypatch):
    monkeypatch.setattr(generate_reference, "TOPICS", generate_reference.TOPICS[1:])
    with pytest.raises(ValueError, match="Instance"):
        generate_reference.render_page()
