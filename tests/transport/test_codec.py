"""The wire format, and the checks on replies."""

from fractions import Fraction

import numpy as np
import pytest
from flwr.app import Array, Message, Metadata, RecordDict
from hypothesis import given
from hypothesis import strategies as st

from dissd.numerics import double_double
from dissd.protocol.messages import MalformedError, Reply, Request
from dissd.protocol.totals import add_up
from dissd.support.errors import FederationError, RefusalError
from dissd.transport import codec, envelope

REQUEST = Request("train.step", sums={"gradient": (2,)})


@pytest.mark.parametrize(
    "value", [np.array(1.5), np.zeros((0, 3)), np.arange(6).reshape(2, 3).T, np.arange(4.0)[::2]]
)
def test_packed_arrays_are_flowers_own_format(value):
    assert np.array_equal(codec.pack(value).numpy(), value)
    assert np.array_equal(codec.unpack(codec.pack(value)), value)


def test_a_reply_and_a_failure_survive_the_wire():
    reply = Reply({"g": np.ones(2)}, own={"b": np.arange(3)}, info={"rows": 4})
    content = codec.encode_reply("york", reply)
    back = codec.decode_reply(content)
    assert (codec.sender(content), back.info) == ("york", {"rows": 4})
    assert (back.sums["g"].tolist(), back.own["b"].tolist()) == ([1, 1], [0, 1, 2])
    failure = codec.decode_reply(codec.encode_failure("york", RefusalError("no"), "no"))
    assert isinstance(failure, RefusalError)


def test_another_version_is_refused():
    content = codec.encode_reply("york", Reply())
    content["header"]["version"] = 1
    with pytest.raises(FederationError, match="version 1"):
        codec.decode_reply(content)


@pytest.mark.parametrize(
    "array", [Array("float64", (9,), "numpy.ndarray", b"short"), Array(np.array(["text"]))]
)
def test_a_malformed_array_is_refused(array):
    with pytest.raises(MalformedError):
        codec.unpack(array)


@pytest.mark.parametrize(
    "sums",
    [{}, {"gradient": np.ones(3)}, {"gradient": np.array([1, np.nan])}, {"gradient": np.arange(2)}],
)
def test_a_bad_reply_names_its_site(sums):
    with pytest.raises(FederationError, match="'york'"):
        add_up(REQUEST, {"leeds": Reply({"gradient": np.ones(2)}), "york": Reply(sums)})


def test_the_order_of_arrival_does_not_change_a_bit():
    values = {"a": 1e16, "b": 1.0, "c": -1e16}
    replies = {site: Reply({"gradient": np.full(2, value)}) for site, value in values.items()}
    shuffled = {site: replies[site] for site in "acb"}
    assert np.array_equal(
        add_up(REQUEST, replies)["gradient"], add_up(REQUEST, shuffled)["gradient"]
    )


@given(st.floats(-1e9, 1e9), st.floats(1e-2, 1e6), st.integers(0, 1000))
def test_wide_sums_keep_the_variance_far_from_zero(centre, spread, seed):
    x = centre + spread * np.random.default_rng(seed).standard_normal((30, 1))
    total = squares = np.zeros((2, 1))
    for part in np.split(x, [1, 12]):
        apart = part - part[0]
        sums = double_double.power_sums(
            len(part), part[0], apart.sum(axis=0), (apart**2).sum(axis=0)
        )
        total, squares = double_double.add(total, sums[0]), double_double.add(squares, sums[1])
    exact = [Fraction(value) for value in x[:, 0]]
    mean = sum(exact) / 30
    variance = float(sum((value - mean) ** 2 for value in exact) / 30)
    assert double_double.mean_and_variance(30, total, squares)[1][0] == pytest.approx(
        variance, rel=1e-8
    )


def test_messages_are_what_flowers_own_constructors_give():
    content = RecordDict()
    asked = envelope.addressed(content, "query.describe", 7, "key", "group", 60.0)
    fields = {name[1:]: value for name, value in vars(asked.metadata).items()}
    del fields["delivered_at"]
    pairs = [
        (asked, Message(content=content, metadata=Metadata(**fields))),
        (envelope.reply_to(asked, content), Message(content, reply_to=asked)),
    ]
    for ours, theirs in pairs:
        assert vars(ours).keys() == vars(theirs).keys()
        times = {"_created_at": 0, "_ttl": 0}
        assert vars(ours.metadata) | times == vars(theirs.metadata) | times
        ends = [m.metadata.created_at + m.metadata.ttl for m in (ours, theirs)]
        assert ends[0] == pytest.approx(ends[1], rel=0, abs=1e-3)
