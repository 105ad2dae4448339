import math
from datetime import timedelta

import pykka
import pytest

from tests.actors.samples import Puppet, outcome, python
from tutela import Backoff, Child, ConfigurationError, Supervisor


def test_defaults():
    child, supervisor = Child(Puppet), Supervisor()
    assert (child.restart, child.backoff, child.shutdown) == ("transient", None, 5)
    assert (supervisor.strategy, supervisor.max_restarts, supervisor.within) == ("one_for_one", 3, 5)
    assert Backoff() == Backoff(timedelta(milliseconds=500), 30, 2, 0)


@pytest.mark.parametrize(
    ("define", "complaint"),
    [
        (lambda: Child(pykka.ThreadingActor), "tutela.Actor"),
        (lambda: Child(Puppet()), "subclass"),
        (lambda: Child(Puppet, args="db"), "args"),
        (lambda: Child(Puppet, kwargs=[1]), "kwargs"),
        (lambda: Child(Puppet, name="a/b"), "without '/'"),
        (lambda: Child(Puppet, restart="permanant"), "did you mean 'permanent'"),
        (lambda: Child(Puppet, backoff=1), "Backoff"),
        (lambda: Child(Puppet, shutdown=-1), "shutdown"),
        (lambda: Supervisor(Puppet), "a list"),
        (lambda: Supervisor(strategy="all"), "one_for_all"),
        (lambda: Supervisor(max_restarts=-1), "max_restarts"),
        (lambda: Supervisor(within=math.nan), "within"),
        (lambda: Supervisor([Child(Puppet, name="a")] * 2), "two children named 'a'"),
        (lambda: Backoff(factor=0.5), "factor"),
        (lambda: Backoff(jitter=2), "jitter"),
        (lambda: Backoff(initial=-1), "initial"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(define, complaint):
    with pytest.raises(ConfigurationError, match=complaint):
        define()


def test_backoff_grows_to_its_cap_and_jitter_only_shortens():
    assert [Backoff(1, 5).delay(failures) for failures in (1, 2, 3, 4, 10**6)] == [1, 2, 4, 5, 5]
    assert [Backoff(4, jitter=0.5).delay(1, chance) for chance in (0, 1)] == [4, 2]


def test_supervisors_can_be_nested_before_anything_else_is_imported():
    code, _, err = outcome(python("from tutela import Supervisor; Supervisor([Supervisor()])"))
    assert code == 0, err
