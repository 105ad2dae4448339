import pytest
from pydantic import BaseModel

from tutela import (
    ActionError,
    ActionTimeoutError,
    Chain,
    ChainInterruptedError,
    ConfigurationError,
    Context,
    Instruction,
    InvalidOutputError,
)


class Quote(BaseModel):
    cost: float


def validate(order_id: str):
    return {"total": 100, "checked": order_id}


def discount(total: int, off: int = 10):
    return {"total": total - off}


def shipping(total: int) -> Quote:
    return Quote(cost=total / 10)


def test_outputs_are_merged_into_the_params(shop, timeout):
    chain = Chain([Instruction(validate, {"order_id": "ord_99"}), discount, lambda: None, shipping])
    expected = {"note": "gift", "total": 90, "checked": "ord_99", "cost": 9}
    params = {"note": "gift"}
    assert shop.run(chain, params, timeout=timeout) == shop.submit(chain, params, timeout=timeout).result() == expected
    assert params == {"note": "gift"}


def test_an_instructions_params_win_for_its_step_only(shop):
    chain = Chain([Instruction(discount, {"off": 50}), Chain([discount]), Chain([])])
    assert shop.run(chain, {"total": 100, "off": 1}, timeout=0) == {"total": 49, "off": 1}


def test_the_first_failure_ends_it(shop):
    ran = []
    with pytest.raises(InvalidOutputError, match="mapping, a model or None"):
        shop.run(Chain([lambda: 5, lambda: ran.append(1)]), timeout=0)
    with pytest.raises(ActionError, match="ZeroDivisionError"):
        shop.run(Chain([lambda: 1 / 0, lambda: ran.append(1)]), timeout=0)
    assert ran == []


def test_retries_and_keys_are_for_each_step(shop, timeout):
    def flaky(ctx: Context, keys: list):
        assert ctx.attempt == 2 and ctx.values == {"tenant": "acme"}
        return {"keys": [*keys, ctx.idempotency_key]}

    merged = shop.run(Chain([flaky, flaky]), {"keys": []}, context={"tenant": "acme"}, timeout=timeout)
    assert len(set(merged["keys"])) == 2


def test_the_deadline_is_for_the_whole(shop):
    def budget(ctx: Context, left: list):
        return {"left": [*left, ctx.remaining()]}

    def use_it_up(ctx: Context):
        while ctx.remaining():
            pass

    first, second = shop.run(Chain([budget, budget]), {"left": []}, timeout=0, deadline=60)["left"]
    assert 60 >= first > second
    with pytest.raises(ActionTimeoutError, match="did not start"):
        shop.run(Chain([use_it_up, budget]), {"left": []}, timeout=0, deadline=0.02)


def test_interrupt_check(shop, timeout):
    answers = iter([False, True])
    with pytest.raises(ChainInterruptedError, match="step 2, 'shipping'") as caught:
        shop.run(Chain([discount, shipping], lambda: next(answers)), {"total": 100}, timeout=timeout)
    assert caught.value.result == {"total": 90}


@pytest.mark.parametrize("arguments", [(discount,), ([5],), ([discount], True)])
def test_a_bad_chain_is_refused_where_it_is_written(arguments):
    with pytest.raises(ConfigurationError):
        Chain(*arguments)
