"""Language-model agents that survive a crash, on Pydantic AI. This package needs the extra `ai`."""

try:
    import pydantic_ai  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"tutela.ai needs the extra `ai`: pip install 'tutela[ai]' ({error})", name=error.name
    ) from error

from tutela.ai.durability import Durability
from tutela.ai.orchestrator import Orchestrator
from tutela.ai.tools import tool

__all__ = ["Durability", "Orchestrator", "tool"]
