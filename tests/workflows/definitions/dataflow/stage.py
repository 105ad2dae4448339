"""Steps that a test can watch and hold, and a driver for a dataflow with no instance."""

import threading

from tests.waiting import WAIT_LIMIT
from tutela import ActionError, Dataflow, Result, RunTask, Signal, Step, Workflow, action


def inline(function):
    return action(timeout=0, retries=0)(function)


def gives(value=None, outcome="ok"):
    return inline(lambda: Result(value, outcome=outcome))


def fails(message="declined"):
    def fail():
        raise ActionError(message)

    return inline(fail)


@inline
def sees(**context):
    return context


def as_machine(nodes, **options):
    names = [*nodes, "done"]
    transitions = {(name, "ok"): names[position + 1] for position, name in enumerate(nodes)}
    return Workflow("line", initial=names[0], nodes=nodes, transitions=transitions, **options)


def as_dataflow(nodes, **options):
    names = list(nodes)
    return Dataflow("line", {name: Step(nodes[name], after=names[:n][-1:]) for n, name in enumerate(names)}, **options)


class Stage:
    """Makes inline steps that note when they run and are undone. A held one goes on at `release`."""

    def __init__(self):
        self.ran, self.undone = [], []
        self._began, self._released = {}, {}

    def step(self, name, *, held=False, error=None, undo_error=None):
        began = self._began[name] = threading.Event()
        released = self._released[name] = threading.Event()

        @action(name=name, timeout=0, retries=0)
        def step():
            self.ran.append(name)
            began.set()
            assert not held or released.wait(WAIT_LIMIT)
            if error:
                raise ActionError(error)
            return name

        @step.undo(timeout=0, retries=0)
        def undo(params, result):
            self.undone.append(result)
            if undo_error:
                raise ActionError(undo_error)

        return step

    def wait_for(self, *names):
        assert all(self._began[name].wait(WAIT_LIMIT) for name in names)

    def release(self, *names):
        for name in names or self._released:
            self._released[name].set()


class ByHand:
    """Drives a dataflow with no instance. `tasks` has those that it asked for and that have no answer yet."""

    def __init__(self, workflow, params=None):
        self.workflow, self.tasks = workflow, []
        self._take(*workflow.begin(params))

    @property
    def snapshot(self):
        return self.workflow.snapshot(self.state)

    def send(self, signal_type, data=None):
        """Apply a signal, and return the new tasks."""
        return self._take(*self.workflow.advance(self.state, Signal(signal_type, data)))

    def answer(self, task, **data):
        self.tasks = [other for other in self.tasks if other is not task]
        return self.send(task.reply, data)

    def _take(self, state, directives):
        self.state, new = state, [each for each in directives if isinstance(each, RunTask)]
        self.tasks += new
        return new
