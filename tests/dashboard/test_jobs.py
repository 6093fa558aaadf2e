"""Background work for a page."""

import threading

from sbios_app.state.jobs import Jobs
from sbios_app.state.registry import Task
from sbios_engine.errors import InputError


def test_only_the_last_request_is_answered():
    jobs, gate, ran, answers = Jobs(), threading.Event(), [], []
    jobs.submit("table", gate.wait, answers.append, answers.append)
    for name in ("second", "third"):
        jobs.submit("table", lambda name=name: ran.append(name) or name, answers.append, answers.append)
    gate.set()
    jobs.drain()
    assert ran == answers == ["third"]


def test_a_cancelled_job_is_not_answered():
    jobs, answers = Jobs(), []
    jobs.submit("table", lambda: 1, answers.append, answers.append)
    jobs.cancel("table")
    jobs.drain()
    assert answers == [] and not jobs.busy("table")


def test_answers_arrive_on_the_collecting_thread():
    jobs, threads = Jobs(), []
    jobs.submit("where", threading.get_ident, lambda worker: threads.extend([worker, threading.get_ident()]), print)
    jobs.drain()
    assert threads[0] != threads[1] == threading.get_ident()


def test_every_failure_becomes_a_message():
    def refuse():
        raise InputError("No such column.", "exposure")

    jobs, errors = Jobs(), {}
    jobs.submit("expected", refuse, print, lambda error: errors.update(expected=error))
    jobs.submit("unexpected", lambda: 1 / 0, print, lambda error: errors.update(unexpected=error))
    jobs.drain()
    assert errors["expected"].field == "exposure"
    assert "ZeroDivisionError" in str(errors["unexpected"])


def test_a_task_that_is_slow_to_stop_says_that_it_is_stopping():
    gate = threading.Event()
    task = Task(lambda _: gate.wait())
    task.cancel()
    assert task.running and task.doing.startswith("Stopping")
    gate.set()
