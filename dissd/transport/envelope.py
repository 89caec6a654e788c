"""Flower messages outside Flower's own runtime, whose task identity the usual constructor needs."""

import time

from flwr.app import Message, Metadata, RecordDict

A_DAY = 86_400.0

_COORDINATOR = 1
FIRST_NODE = 2


def addressed(
    content: RecordDict, action: str, node: int, key: str = "1", group: str = "", ttl: float = A_DAY
) -> Message:
    metadata = Metadata(
        run_id=0,
        message_id=key,
        src_node_id=_COORDINATOR,
        dst_node_id=node,
        reply_to_message_id="",
        group_id=group,
        created_at=time.time(),
        ttl=ttl,
        message_type=action,
    )
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload,no-any-return]
