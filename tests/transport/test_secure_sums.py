"""Masks cancel exactly, totals equal the plain ones, and nothing else reaches the coordinator."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import LOSSES, clinic
from hypothesis import given
from hypothesis import strategies as st
from rehearsing import gap
from scipy.stats import chisquare

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.catalogue import CATALOGUE, answer
from dissd.data.synthetic import paper_study
from dissd.protocol.messages import Reply, Request
from dissd.transport import codec
from dissd.transport.secure_sums import masks
from dissd.transport.secure_sums.fixed_point import WIDE, reduced, ring_for

RINGS = [WIDE, ring_for((1,)), ring_for((1, 1))]


@pytest.mark.parametrize("ring", RINGS)
@given(values=st.lists(st.floats(-1e24, 1e24), min_size=1, max_size=6))
def test_a_total_is_exact_to_the_rings_last_bit(ring, values):
    digits = sum(reduced(ring.encode(np.array([value]))).astype(np.int64) for value in values)
    high, low = ring.decode(digits)[:, 0]
    exact = sum(map(Fraction, values))
    allowed = len(values) * Fraction(1, 2**ring.fraction_bits) + abs(exact) * Fraction(1, 2**100)
    assert abs(Fraction(high) + Fraction(low) - exact) <= allowed


def masked(replies, request=b"one"):
    keys = {name: bytes([number + 1]) * 32 for number, name in enumerate(replies)}
    public = {name: masks.public_half(key) for name, key in keys.items()}
    return {
        name: masks.mask(
            name,
            reply,
            masks.shared_secrets(keys[name], {n: k for n, k in public.items() if n != name}),
            request,
        )
        for name, reply in replies.items()
    }


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_values_do_not_wrap_and_larger_ones_are_refused(sign):
    largest = sign * ring_for((1, 1)).largest(3)
    replies = dict.fromkeys("abc", Reply({"m": np.full((1, 1), largest)}))
    total = masks.unmask(Request("", sums={"m": (1, 1)}), masked(replies))["m"]
    assert total == pytest.approx(3 * largest, rel=1e-15)
    for value in (1.01 * largest, np.nan):
        with pytest.raises(dissd.InputError, match="outside the range"):
            masked(dict.fromkeys("abc", Reply({"m": np.full((1, 1), value)})))


@pytest.mark.parametrize("size", [1e-40, 1e45])
def test_a_column_beyond_the_range_is_refused(size):
    frame = clinic().assign(dose=lambda f: size * f.dose)
    with pytest.raises(dissd.InputError, match=r"site 'north'.*rescale"):
        dissd.fit(frame, site_column="site", outcome="y", secure_sums=True)


def test_masks_are_uniform_and_differ_for_each_request():
    zeros = dict.fromkeys("abc", Reply({"v": np.zeros(20_000)}))
    first, second = (masked(zeros, request)["a"].masked["v"] for request in (b"one", b"two"))
    assert chisquare(np.bincount(first.view(np.uint8).ravel())).pvalue > 1e-4
    assert (first == second).mean() < 1e-4
    assert not masks.unmask(Request("", sums={"v": (20_000,)}), masked(zeros))["v"].any()


def test_masked_sums_of_another_shape_name_their_site():
    replies = masked(dict.fromkeys("abc", Reply({"v": np.zeros(3)})))
    replies["b"] = Reply({"v": np.zeros(3)})
    with pytest.raises(dissd.FederationError, match="'b'"):
        masks.unmask(Request("", sums={"v": (3,)}), replies)


def assert_agree(sites, **options):
    plain, secure = (dissd.fit(sites, secure_sums=s, **options).to_dict() for s in (False, True))
    assert secure["status"] in ("converged", "completed")
    assert secure["rounds"] == plain["rounds"] + 1
    assert gap(secure, plain) < 1e-8


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("loss", ["linear", "huber", "median"])
def test_outcomes_of_any_size(loss, size):
    frame = clinic().assign(y=lambda f: size * (f.y + 3), dose=lambda f: f.dose / size)
    assert_agree(frame, site_column="site", outcome="y", loss=loss)


def test_counts_in_the_billions():
    frame = clinic("poisson").assign(y=lambda f: 1e9 * f.y)
    assert_agree(frame, site_column="site", outcome="y", loss="poisson")


def test_a_column_far_from_zero():
    frame = clinic().assign(dose=lambda f: 1e6 + 0.01 * f.dose)
    assert_agree(frame, site_column="site", outcome="y")


@pytest.mark.parametrize("sites", [3, 100])
def test_from_3_to_100_sites(sites):
    study = paper_study("logistic", sites=sites, rows=1500 // sites, pool=0, p=5, signals=3)
    assert_agree(study.sites, loss="logistic")


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_fits(loss, method):
    study = paper_study(loss, sites=4, rows=300, pool=600, p=80, signals=3)
    assert_agree(study.sites, unlabelled=study.unlabelled, loss=loss, method=method)


def test_every_other_kind_of_exchange():
    formula, extras = "y ~ bs(age, df=4) + center(dose) + ward", {"by_site": True, "se": "cluster"}
    assert_agree(clinic(), site_column="site", formula=formula, site_intercepts=True, **extras)


def test_tiny_values_in_their_own_units_are_refused():
    options = {"outcome": "y", "method": "paper", "standardise": False, "secure_sums": True}
    with pytest.raises(dissd.InputError, match="too small for secure sums"):
        dissd.fit(clinic().assign(y=lambda f: 1e-15 * f.y), site_column="site", **options)


def test_two_sites_are_too_few():
    with pytest.raises(dissd.InputError, match="3 sites or more"):
        dissd.fit(
            clinic().query("site != 'west'"), site_column="site", outcome="y", secure_sums=True
        )


@pytest.mark.parametrize("loss", LOSSES)
def test_no_sites_plain_sums_reach_the_coordinator(loss):
    formula = "y ~ scale(age) + dose + ward"
    hospitals = Hospitals(clinic(loss), site_column="site", formula=formula, loss=loss)
    hospitals.run()
    received = b"".join(
        array.data for *_, reply in hospitals.heard for array in codec.arrays_of(reply).values()
    )
    assert {action for _, action, *_ in hospitals.heard} >= {"query.learn", "query.describe"}
    compared = 0
    for name, action, content, sent in hospitals.heard:
        reply = codec.decode_reply(sent)
        assert [reply.sums, reply.wide, reply.own, reply.info] == [{}] * 4
        if action not in CATALOGUE:
            continue
        plain = answer(hospitals.members[name].site, codec.decode_request(action, content))
        fields = [(ring_for(np.shape(v)), key, np.asarray(v)) for key, v in plain.sums.items()]
        for ring, key, values in [*fields, *((WIDE, key, v[0]) for key, v in plain.wide.items())]:
            alone = ring.decode(reply.masked[key].astype(np.int64))[0]
            assert (np.abs(alone - values) > 1e6 * (1 + np.abs(values))).all()
            for value in values[values != 0].ravel():
                assert value.tobytes() not in received
                compared += 1
    assert compared > 300
