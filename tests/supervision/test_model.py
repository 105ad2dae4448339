"""A supervisor's decisions against a model that shares no code with them."""

import logging

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.actors.samples import Diarist, ask, boom
from tests.supervision.clock import HandClock
from tests.waiting import WAIT_LIMIT, until
from tutela import Child, Instance, Supervisor
from tutela.supervision import policy

WITHIN = 5
CASES = {
    "kinds": st.lists(st.sampled_from(["permanent", "transient", "temporary"]), min_size=1, max_size=5),
    "strategy": st.sampled_from(["one_for_one", "one_for_all", "rest_for_one"]),
    "budget": st.integers(0, 4),
    "events": st.lists(
        st.tuples(st.sampled_from(["fail", "fail", "stop", "remove"]), st.integers(0, 4), st.integers(0, 6)),
        min_size=3,
        max_size=10,
    ),
}


class Model:
    def __init__(self, kinds, strategy, budget):
        self.kinds, self.strategy, self.budget = kinds, strategy, budget
        self.alive = list(range(len(kinds)))
        self.diary = [f"start {child}" for child in self.alive]
        self.moments, self.gave_up = [], False

    def end(self, how, child, now):
        """Return the children that stop with this one, itself included, or None if there is no restart."""
        self.diary.append(f"{'fail' if how == 'fail' else 'stop'} {child}")
        if (how, self.kinds[child]) not in {("fail", "permanent"), ("fail", "transient"), ("stop", "permanent")}:
            self.alive.remove(child)
            return None
        self.moments.append(now)
        self.gave_up = sum(moment > now - WITHIN for moment in self.moments) > self.budget
        if self.gave_up or self.strategy == "one_for_all":
            group = list(self.alive)
        else:
            group = [each for each in self.alive if each == child or (each > child and self.strategy == "rest_for_one")]
        self.diary += [f"stop {each}" for each in reversed(group) if each != child]
        back = [each for each in group if self.kinds[each] != "temporary" and not self.gave_up]
        self.diary += [f"start {each}" for each in back]
        self.alive = [each for each in self.alive if each in back or each not in group]
        return None if self.gave_up else group


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(**CASES)
def test_the_decisions_match_the_model(kinds, strategy, budget, events):
    model, spent, now = Model(kinds, strategy, budget), (), 0
    for how, pick, pause in events:
        if not (alive := list(model.alive)):
            break
        child, now, group = alive[pick % len(alive)], now + pause, None
        if how != "remove" and policy.restarts(kinds[child], crashed=how == "fail"):
            spent = policy.spend(spent, now, budget, WITHIN)
            group = spent and list(policy.affected(strategy, alive, child))
        assert model.end(how, child, now) == group
        assert model.gave_up == (spent is None)


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(**CASES)
def test_a_real_supervisor_matches_the_model(kinds, strategy, budget, events):
    model, clock, diary = Model(kinds, strategy, budget), HandClock(), []
    children = [Child(Diarist, args=(diary,), name=str(n), restart=kind) for n, kind in enumerate(kinds)]
    logging.disable(logging.ERROR)
    try:
        with Instance("model", clock=clock) as instance:
            supervisor = instance.spawn(Supervisor(children, strategy=strategy, max_restarts=budget, within=WITHIN))
            refs = supervisor.children()
            for how, pick, pause in events:
                if not model.alive:
                    break
                child = model.alive[pick % len(model.alive)]
                clock.now += pause
                model.end(how, child, clock.now)
                if how == "fail":
                    refs[child].tell(boom)
                elif how == "stop":
                    refs[child].stop(timeout=WAIT_LIMIT)
                else:
                    supervisor.remove(str(child))
                until(lambda: len(diary) >= len(model.diary))
                for number, ref in enumerate(refs):
                    assert ask(ref, True) if number in model.alive else ref.actor_stopped.wait(WAIT_LIMIT)
                assert diary == model.diary
                assert supervisor.is_alive() != model.gave_up
    finally:
        logging.disable(logging.NOTSET)
