"""What can be told about a model without sending it a request."""

from __future__ import annotations

from collections.abc import Iterator

from pydantic_ai.models import Model
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.function import FunctionModel
from pydantic_ai.models.wrapper import WrapperModel


def serving_models(model: object) -> Iterator[Model]:
    """Yield the models that may answer a request to this one. A model that is only a name yields none."""
    if isinstance(model, WrapperModel):
        yield from serving_models(model.wrapped)
    elif isinstance(model, FallbackModel):
        for candidate in model.models:
            yield from serving_models(candidate)
    elif isinstance(model, Model):
        yield model


def can_stream(model: object) -> bool:
    """Return False if a streamed request may reach a model that has only whole responses."""
    return all(
        each.stream_function is not None
        if isinstance(each, FunctionModel)
        else type(each).request_stream is not Model.request_stream
        for each in serving_models(model)
    )
