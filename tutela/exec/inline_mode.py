"""Decides whether an instance runs every action in the host."""

from __future__ import annotations

import os

from tutela.core import checks
from tutela.core.log import log

_VARIABLE = "TUTELA_INLINE"
_MEANINGS = {"": False, "0": False, "false": False, "1": True, "true": True}


def is_inline(instance_name: str, option: object) -> bool:
    """Return True if the option or the environment asks for it. The latter may be an oversight, so it is logged."""
    if checks.flag("inline", option):
        return True
    text = os.environ.get(_VARIABLE, "")
    if (inline := _MEANINGS.get(text.lower())) is None:
        raise checks.bad_option(_VARIABLE, "1 or 0", text)
    if inline:
        log.warning(
            "%s is set, so instance %r runs every action in this process and kills none", _VARIABLE, instance_name
        )
    return inline
