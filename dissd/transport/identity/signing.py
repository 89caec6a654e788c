"""What is signed. This sits above the transport, so it holds on every runtime.

A request is signed over the roster, and names its run and round. A reply is signed over the
roster and the request that it answers, so neither can be altered or used a second time.
"""

import hashlib
import json

from flwr.app import RecordDict

from dissd.transport import codec
from dissd.transport.identity.keys import SigningKey, is_signed_by

HELLO = "query.hello"
"""The coordinator's challenge. The site proves its key, and sends its masking key for the run."""
GOODBYE = "query.goodbye"
"""The end of a run, or of a connection that was refused."""

ALREADY_CONNECTED = "a site of that name is already connected"
UNSIGNED = "the request is not signed by the coordinator on its roster"
RUN_ENDED = "the run has ended"
OTHER_ROSTER = "its roster differs from the coordinator's; compare them with `dissd roster`"
UNUSABLE_FILES = "its site's files cannot be used, as when a disk is full; its own log says why"

MASKING_KEY_BYTES = 32
SIGNED_KEY_BYTES = MASKING_KEY_BYTES + 64


def digest(content: RecordDict, about: str = "") -> bytes:
    """The SHA-256 of all of a message but its signature."""
    header = {
        key: [type(value).__name__, value.hex() if isinstance(value, bytes) else str(value)]
        for key, value in codec.header_of(content).items()
        if key != "signature"
    }
    arrays = sorted(codec.arrays_of(content).items())
    layout = [[name, array.dtype, list(array.shape), len(array.data)] for name, array in arrays]
    found = hashlib.sha256(json.dumps([about, header, layout], sort_keys=True).encode())
    for _, array in arrays:
        found.update(array.data)
    return found.digest()


def request_statement(action: str, roster: bytes, request: bytes) -> bytes:
    # These two name the roster in their signed content, so that a site with another can be told.
    bound = bytes(len(roster)) if action in (HELLO, GOODBYE) else roster
    return b"dissd request 1" + bound + request


def reply_statement(roster: bytes, request: bytes, reply: bytes) -> bytes:
    return b"dissd reply 1" + roster + request + reply


def key_statement(roster: bytes, run: str, site: str, key: bytes) -> bytes:
    return b"dissd masking key 1" + roster + key + json.dumps([run, site]).encode()


def sign(content: RecordDict, key: SigningKey, statement: bytes) -> RecordDict:
    codec.header_of(content)["signature"] = key.sign(statement)
    return content


def is_signed(content: RecordDict, public: str, statement: bytes) -> bool:
    signature = codec.header_of(content).get("signature")
    return isinstance(signature, bytes) and is_signed_by(public, signature, statement)
