"""Switches that keep Flower from calling out. Flower reads them when it is first imported."""

import os
import sys

FLOWER_SWITCHES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
}


def keep_flower_offline() -> None:
    """Switch Flower's outbound calls off here and in child processes, unless the user chose."""
    for name, value in FLOWER_SWITCHES.items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Or it prints each failed handshake.
    # A program that imported Flower before dissd has already fixed the telemetry setting.
    if telemetry := sys.modules.get("flwr.supercore.telemetry"):
        vars(telemetry)["FLWR_TELEMETRY_ENABLED"] = os.environ["FLWR_TELEMETRY_ENABLED"]
