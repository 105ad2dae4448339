"""Reads signatures and annotations that may use names which exist only for a type checker.

From Python 3.14 an annotation is evaluated when it is read, so reading one can raise `NameError`.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from typing import Any

if sys.version_info >= (3, 14):
    import annotationlib

    def signature_of(function: Callable[..., Any], *, follow_wrapped: bool = True) -> inspect.Signature:
        """Return a callable's signature. If an annotation cannot be evaluated, it holds a forward reference."""
        return inspect.signature(
            function, follow_wrapped=follow_wrapped, annotation_format=annotationlib.Format.FORWARDREF
        )

    def annotations_of(owner: Any) -> dict[str, Any]:
        """Return the annotations of a function or a class. If one cannot be evaluated, all of them are text."""
        try:
            return dict(owner.__annotations__)
        except Exception:
            return annotationlib.get_annotations(owner, format=annotationlib.Format.STRING)

else:

    def signature_of(function: Callable[..., Any], *, follow_wrapped: bool = True) -> inspect.Signature:
        """Return a callable's signature."""
        return inspect.signature(function, follow_wrapped=follow_wrapped)

    def annotations_of(owner: Any) -> dict[str, Any]:
        """Return the annotations of a function or a class."""
        return dict(owner.__annotations__)
