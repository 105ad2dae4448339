import pytest

from tutela import Actor, ConfigurationError


@pytest.mark.parametrize("hook", ["on_start", "on_receive", "on_stop", "on_failure"])
def test_an_async_hook_is_refused_where_it_is_written(hook):
    async def never_awaited(self, *_): ...

    with pytest.raises(ConfigurationError, match=f"Poller.{hook} cannot be `async def`"):
        type("Poller", (Actor,), {hook: never_awaited})
