"""The protocol's version. docs/reference/flower.md says when it is raised."""

FIRST_RELEASES = {1: "0.1.0", 2: "0.1.0", 3: "0.3.0"}
"""The release that first spoke each version."""

VERSION = max(FIRST_RELEASES)


def release_of(version: int) -> str:
    """In words, what a party runs if it speaks this version."""
    if version in FIRST_RELEASES:
        return f"dissd {FIRST_RELEASES[version]} (protocol version {version})"
    return f"a later dissd (protocol version {version})"
