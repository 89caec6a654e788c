"""Secure sums by pairwise masking.

Each pair of sites agrees on a secret by X25519. From it and the request, both derive the same
AES-CTR stream; one adds it to its sums and the other subtracts it. All masks cancel in the total.
"""

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.messages import Reply, Request
from dissd.support.errors import FederationError, InputError
from dissd.support.types import AnyArray, Floats, Ints
from dissd.transport.secure_sums.fixed_point import SMALLEST_WIDE, WIDE, reduced, ring_for

_DIGITS_AT_ONCE = 32_768
"""A stretch of every stream that stays in the processor's cache while it is added."""
_ZEROS = memoryview(bytes(4 * _DIGITS_AT_ONCE))


def require_enough_sites(count: int) -> None:
    if count < LEAST_SITES:
        raise InputError(
            f"secure sums need {LEAST_SITES} sites or more, and there are {count}: with two, each "
            "could subtract its own sums from the total. Add sites, or do without secure sums"
        )


def shared_secrets(own: bytes, peers: Mapping[str, bytes]) -> dict[str, bytes]:
    """A secret for each peer, from this site's private key and their public ones."""
    key = X25519PrivateKey.from_private_bytes(own)
    return {name: key.exchange(X25519PublicKey.from_public_bytes(p)) for name, p in peers.items()}


def public_half(own: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(own).public_key().public_bytes_raw()


def mask(site: str, reply: Reply, secrets: Mapping[str, bytes], request: bytes) -> Reply:
    """The reply with its sums hidden. `request` is a digest that names the run and the request."""
    fields = _as_digits(reply, len(secrets) + 1)
    flat = np.concatenate([digits.ravel() for digits in fields.values()])
    streams = [
        (np.add if site < peer else np.subtract, _stream(secret, request).encryptor())
        for peer, secret in secrets.items()
    ]
    buffer = bytearray(4 * _DIGITS_AT_ONCE + 16)
    for start in range(0, len(flat), _DIGITS_AT_ONCE):
        part = flat[start : start + _DIGITS_AT_ONCE]
        noise = np.frombuffer(buffer, "<u4", len(part))
        for combine, stream in streams:
            stream.update_into(_ZEROS[: noise.nbytes], buffer)
            combine(part, noise, out=part)
    parts = np.split(flat, np.cumsum([digits.size for digits in fields.values()])[:-1])
    masked = {
        name: reduced(part.reshape(digits.shape))
        for (name, digits), part in zip(fields.items(), parts, strict=True)
    }
    return Reply(own=reply.own, info=reply.info, masked=masked)


def unmask(request: Request, replies: Mapping[str, Reply]) -> dict[str, Floats]:
    """The total of each summable field, given every site's reply."""
    fields = {name: (ring_for(shape), shape) for name, shape in request.sums.items()}
    fields |= {name: (WIDE, shape) for name, shape in request.wide.items()}
    shapes = {name: (ring.digits, *shape) for name, (ring, shape) in fields.items()}
    digits = {name: np.zeros(shape, np.int64) for name, shape in shapes.items()}
    for site, reply in replies.items():
        if reply.sums or reply.wide or not _has_shapes(reply.masked, shapes):
            raise FederationError(f"site '{site}' sent other masked sums than {sorted(shapes)}")
        for name, value in reply.masked.items():
            digits[name] += value
    totals = {name: ring.decode(digits[name]) for name, (ring, _) in fields.items()}
    return {
        name: total if name in request.wide else total[0, ...] for name, total in totals.items()
    }


def _has_shapes(arrays: Mapping[str, AnyArray], shapes: Mapping[str, tuple[int, ...]]) -> bool:
    found = {name: (value.dtype, value.shape) for name, value in arrays.items()}
    return found == {name: (np.dtype(np.uint32), shape) for name, shape in shapes.items()}


def _stream(secret: bytes, request: bytes) -> Cipher[modes.CTR]:
    key = HKDF(SHA256(), 32, salt=None, info=b"dissd mask 1" + request).derive(secret)
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16)))  # Each key serves one reply.


def _as_digits(reply: Reply, sites: int) -> dict[str, Ints]:
    """The fields in order of name. A value that does not fit is refused, never clipped."""
    fields = {}
    for name, value in reply.sums.items():
        ring = ring_for(np.shape(value))
        _check_range(name, value, 0.0, ring.largest(sites))
        fields[name] = ring.encode(np.asarray(value))
    for name, (high, low) in reply.wide.items():
        _check_range(name, high, SMALLEST_WIDE, WIDE.largest(sites))
        fields[name] = WIDE.encode(high) + WIDE.encode(low)
    return dict(sorted(fields.items()))


def _check_range(name: str, values: Floats, smallest: float, largest: float) -> None:
    sizes = np.abs(values)
    if not sizes.max(initial=0.0) <= largest or (smallest and sizes[sizes < smallest].any()):
        raise InputError(
            f"its sums '{name}' lie outside the range of secure sums; rescale columns whose "
            "values lie beyond 1e30 or below 1e-30, and look for extreme values"
        )
