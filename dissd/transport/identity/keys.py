"""Signing keys: Ed25519, with the private half in a PEM file and the public half as one line."""

import base64
import binascii
import os
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from dissd.support.errors import InputError
from dissd.support.files import read_bytes, read_text, refuse_to_replace, write_atomically

SigningKey = Ed25519PrivateKey

_PREFIX = "ed25519:"


def create_key(path: Path) -> str:
    """Write a new private key, and its public half beside it. Returns the public half."""
    refuse_to_replace(path, public_path(path))
    key = SigningKey.generate()
    write_atomically({path: private_pem(key)}, private=True)
    write_atomically({public_path(path): public_text(key) + "\n"})
    return public_text(key)


def public_path(path: Path) -> Path:
    if path.suffix == ".pub" or not path.name:
        raise InputError(f"'{path}' cannot name a private key; use a name such as site.key")
    return path.with_suffix(".pub")


def private_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def read_private(path: Path) -> bytes:
    """The contents of a file that its owner alone may read."""
    data = read_bytes(path)
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"other users may read the private key '{path}'; run chmod 600 on it")
    return data


def load_key(path: Path) -> SigningKey:
    try:
        key = serialization.load_pem_private_key(read_private(path), password=None)
    except InputError:
        raise
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, SigningKey):
        raise InputError(f"'{path}' is not a private signing key; make one with `dissd keygen`")
    return key


def public_text(key: SigningKey) -> str:
    return _PREFIX + base64.b64encode(key.public_key().public_bytes_raw()).decode()


def parse_public(text: str) -> Ed25519PublicKey:
    try:
        raw = base64.b64decode(text.removeprefix(_PREFIX), validate=True)
        # One key has one spelling, so that a roster can be compared as text.
        if text != _PREFIX + base64.b64encode(raw).decode():
            raise ValueError
        return Ed25519PublicKey.from_public_bytes(raw)
    except (ValueError, binascii.Error):
        raise InputError(
            f"it must be a public key, the line that starts with {_PREFIX} in a .pub file"
        ) from None


def load_public(path: Path) -> str:
    text = read_text(path).strip()
    try:
        parse_public(text)
    except InputError as error:
        raise InputError(f"cannot use '{path}': {error}") from None
    return text


def is_signed_by(public: str, signature: bytes, statement: bytes) -> bool:
    try:
        parse_public(public).verify(signature, statement)
    except InvalidSignature:
        return False
    return True
