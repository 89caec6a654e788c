"""Flower has moved its gRPC server once, and may remove it."""

import subprocess
import sys
from types import ModuleType

import pytest

from dissd.support.errors import InputError
from dissd.transport import grpc


def test_the_later_layout_comes_first(monkeypatch):
    moved = ModuleType("flwr.compat.server.grpc_bidi.grpc_server")
    monkeypatch.setitem(sys.modules, moved.__name__, moved)
    assert grpc.server_module.__wrapped__("grpc_server") is moved


def test_a_flower_without_the_server_is_named():
    with pytest.raises(InputError, match="no gRPC server"):
        grpc.server_module("gone")


def test_only_a_connection_loads_the_adapter():
    modules = "dissd.api, dissd.launch.scaffold, dissd.launch.invitation, dissd.server.app"
    code = f"import sys, {modules}; sys.exit('dissd.transport.grpc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
