"""What is asked of an agent while its stored work is still starting."""

import threading
from datetime import timedelta, tzinfo

import pytest

from tests.schedules.recorder import do, jobs, recorder
from tests.waiting import WAIT_LIMIT
from tutela import Agent, ConfigurationError, Cron, Every, Instance, SpawnAgent


def test_jobs_are_not_listed_until_all_have_started(tmp_path):
    starting, go_on = threading.Event(), threading.Event()

    class Slow(tzinfo):
        def utcoffset(self, _):
            starting.set()
            go_on.wait(WAIT_LIMIT)
            return timedelta(0)

        dst = utcoffset

    with Instance("shop", storage=tmp_path / "a.db") as shop:
        do(shop.agent(recorder()), Every(3600, "stored"))
    agent = recorder(schedules=[Cron("@yearly", "declared", timezone=Slow())])
    with Instance("shop", storage=tmp_path / "a.db", agents=[agent]) as shop:
        assert starting.wait(WAIT_LIMIT)
        threading.Timer(0.05, go_on.set).start()
        assert jobs(shop.agent(agent)) == ["declared", "stored"]


def test_delete_reaches_descendants_that_have_not_started(storage_url):
    parent, child = recorder(), recorder("child")
    with Instance("shop", storage=storage_url) as shop:
        ref = shop.agent(parent)
        do(ref, SpawnAgent(child, "child"))
        do(shop.agents()[1], SpawnAgent(child, "grandchild"))
        do(shop.agents()[2], Every(3600, "tick"))
        ref.stop()
        ref.delete()
    with Instance("shop", storage=storage_url, agents=[parent, child]) as shop:
        assert shop.agents() == []


@pytest.mark.parametrize("job_first", [True, False])
def test_a_job_and_a_child_may_have_one_name(instance, job_first):
    ref, both = instance.agent(recorder()), [Every(3600, "tick", job_id="child/c"), SpawnAgent(recorder("child"), "c")]
    do(ref, *(both if job_first else both[::-1]))
    assert (jobs(ref), len(instance.agents())) == (["child/c"], 2)


def test_an_id_that_one_store_could_not_keep_is_refused_on_all(instance):
    assert instance.agent(Agent("a"), "字" * 333).id == "字" * 333
    with pytest.raises(ConfigurationError, match="1000 bytes"):
        instance.agent(Agent("b"), "字" * 334)
