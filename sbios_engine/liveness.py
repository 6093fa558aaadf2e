"""Whether a folder's writer has died, where that can be told without waiting: on the writer's own machine."""

import os
import socket


def this_writer() -> dict[str, object]:
    return {"host": socket.gethostname(), "pid": os.getpid()}


def has_died(writer: object) -> bool:
    """False unless it is known. On Windows, signal 0 is no harmless question."""
    if os.name == "nt" or not isinstance(writer, dict) or writer.get("host") != socket.gethostname():
        return False
    try:
        os.kill(int(writer["pid"]), 0)
    except ProcessLookupError:
        return True
    except (OSError, KeyError, TypeError, ValueError, OverflowError):
        return False
    return False
