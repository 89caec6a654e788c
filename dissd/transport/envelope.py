"""Flower messages outside Flower's own runtime, whose task identity the usual constructor needs.

They are filled in directly, since the constructors' checks cost as much as a small site's sums.
"""

import time
from functools import lru_cache
from typing import Any

from flwr.app import Message, Metadata, RecordDict

A_DAY = 86_400.0

_COORDINATOR = 1
FIRST_NODE = 2


def addressed(
    content: RecordDict, action: str, node: int, key: str = "1", group: str = "", ttl: float = A_DAY
) -> Message:
    own = {"_message_id": key, "_dst_node_id": node, "_group_id": group, "_ttl": ttl}
    return _message(content, _checked_fields(action) | own | {"_created_at": time.time()})


def reply_to(message: Message, content: RecordDict) -> Message:
    """As `Message(content, reply_to=message)`."""
    asked, now = vars(message.metadata), time.time()
    own = {
        "_message_id": "",
        "_reply_to_message_id": asked["_message_id"],
        "_src_node_id": asked["_dst_node_id"],
        "_dst_node_id": asked["_src_node_id"],
        "_src_task_id": asked["_dst_task_id"],
        "_dst_task_id": asked["_src_task_id"],
        "_created_at": now,
        "_ttl": asked["_created_at"] + asked["_ttl"] - now,
        "_delivered_at": "",
    }
    return _message(content, asked | own)


@lru_cache(maxsize=64)
def _checked_fields(action: str) -> dict[str, Any]:
    metadata = Metadata(
        run_id=0,
        message_id="",
        src_node_id=_COORDINATOR,
        dst_node_id=0,
        reply_to_message_id="",
        group_id="",
        created_at=0.0,
        ttl=A_DAY,
        message_type=action,
    )
    metadata.delivered_at = ""
    return vars(metadata)


def _message(content: RecordDict, fields: dict[str, Any]) -> Message:
    message, metadata = Message.__new__(Message), Metadata.__new__(Metadata)
    vars(metadata).update(fields)
    vars(message).update(_metadata=metadata, _content=content, _error=None)
    return message
