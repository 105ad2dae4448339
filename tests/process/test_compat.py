"""The code that uses other libraries' private names still works when those names are gone."""

import logging
import os
import subprocess
from types import SimpleNamespace

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider

from tutela.core.codec import PLAIN
from tutela.exec import spans
from tutela.process import compat, environment


@pytest.fixture(params=["private names", "fallbacks"])
def snapshots(request, monkeypatch):
    if request.param == "fallbacks":
        with monkeypatch.context() as patch:
            patch.setattr(compat, "os", SimpleNamespace(environ={}, environb=os.environb))
            patch.setattr(compat, "logging", SimpleNamespace(root=object()))
            variables, cache = compat.raw_environment(), compat.root_level_cache()
        assert variables is os.environb and cache is None
        monkeypatch.setattr(environment, "_environment", variables)
        monkeypatch.setattr(environment, "_level_cache", cache)
    return environment.EnvironmentSnapshot


def test_a_snapshot_notices_a_new_variable(snapshots, monkeypatch):
    before = snapshots()
    assert before.is_current()
    monkeypatch.setenv("TUTELA_TEST_COLOUR", "red")
    assert not before.is_current()
    assert PLAIN.decode(snapshots().encoded)[2][b"TUTELA_TEST_COLOUR"] == b"red"


def test_a_snapshot_notices_a_new_log_level(snapshots, caplog):
    before = snapshots()
    assert before.is_current()
    caplog.set_level(logging.DEBUG, "tests.compat")
    assert not before.is_current()


def test_the_private_names_exist_in_the_pinned_versions():
    provider = TracerProvider(shutdown_on_exit=False)
    assert type(compat.raw_environment()) is dict
    assert compat.root_level_cache() is not None
    assert compat.span_receiver(provider) is not None
    assert compat.tracer_identity(provider.get_tracer("shop", "2")) == ("shop", "2")


def test_a_spawner_gets_no_options_if_python_cannot_list_them(monkeypatch):
    monkeypatch.delattr(subprocess, "_args_from_interpreter_flags")
    assert compat.interpreter_options() == []


def test_workers_send_no_spans_to_a_provider_that_cannot_take_them(monkeypatch):
    provider = TracerProvider(shutdown_on_exit=False)
    monkeypatch.setattr(spans.tracing, "active", lambda: True)
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    assert spans.host_exports()
    del provider._active_span_processor
    assert not spans.host_exports()


def test_a_provider_is_installed_the_public_way_if_there_is_no_other(monkeypatch):
    installed = []
    monkeypatch.delattr(trace, "_TRACER_PROVIDER")
    monkeypatch.setattr(trace, "set_tracer_provider", installed.append)
    compat.install_tracer_provider("provider")
    assert installed == ["provider"]


def test_a_tracer_that_hides_its_name_gets_a_default():
    assert compat.tracer_identity(object()) == ("unknown", None)
