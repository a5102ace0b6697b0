"""Replies to the questions of InvertNonlinear that break the protocol."""

import grpc
import numpy as np
import pytest

from hcov.v1 import nonlinear_pb2 as wire
from hcov.v1 import service_pb2_grpc

PROBLEM = {
    "problem": {
        "client_model": wire.CLIENT_MODEL_JACOBIAN,
        "start": {"values": [0, 0]},
        "inversion": {
            "model": {"geometry": {"points": {"values": [0, 1]}}, "kernel": "exponential"},
            "survey": {"noise": {"variance": 1}},
            "observations": {"values": [1]},
        },
    }
}
RUN = [PROBLEM, {"reply": {"rows": 1, "columns": 1}}, {"data": bytes(8)}]
SPARSE = {"reply": {"form": wire.REPLY_FORM_SPARSE, "rows": 1, "columns": 2, "entries": 1}}


def whole_numbers(*values):
    return {"data": np.array(values, "<i8").tobytes()}


@pytest.mark.parametrize(
    ("messages", "code", "cause"),
    [
        ([], "INVALID_ARGUMENT", "must be the first message"),
        ([{"data": bytes(8)}], "INVALID_ARGUMENT", "must be the first message"),
        ([PROBLEM], "CANCELLED", "closed its side|cancelled"),
        ([PROBLEM, PROBLEM], "INVALID_ARGUMENT", "must begin with a ModelReply"),
        ([PROBLEM, {"reply": {"form": 9}}], "INVALID_ARGUMENT", "known form"),
        ([PROBLEM, {"reply": {"rows": -1}}], "INVALID_ARGUMENT", "sizes must be from 0"),
        ([PROBLEM, {"reply": {"rows": 10**9, "columns": 10**9}}], "RESOURCE_EXHAUSTED", "forward"),
        ([PROBLEM, {"reply": {"form": wire.REPLY_FORM_PRODUCTS}}], "INVALID_ARGUMENT", "dense"),
        ([*RUN[:2], {"data": bytes(16)}], "INVALID_ARGUMENT", "8 more bytes"),
        ([*RUN[:2], {"data": bytes(3)}], "INVALID_ARGUMENT", "multiples of 8"),
        ([*RUN, SPARSE, whole_numbers(0, 5, 0, 0)], "INVALID_ARGUMENT", "jacobian: row offsets"),
        ([*RUN, SPARSE, whole_numbers(0, 1, 2, 0)], "INVALID_ARGUMENT", "jacobian: column index 2"),
    ],
)
def test_a_broken_reply_is_refused(hcovd, messages, code, cause):
    with grpc.insecure_channel(hcovd().address) as channel:
        requests = (wire.InvertNonlinearRequest(**message) for message in messages)
        with pytest.raises(grpc.RpcError, match=cause) as raised:
            list(service_pb2_grpc.HcovServiceStub(channel).InvertNonlinear(requests))
    assert raised.value.code().name == code
