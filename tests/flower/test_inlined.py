"""Through a SuperLink, a small message travels in as few parts as Flower allows."""

import pytest
from flwr.app import ArrayRecord, ConfigRecord, RecordDict
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects

from flwr_fsl import FSL
from flwr_fsl.flower import calls, grids
from flwr_fsl.protocol.messages import Blob
from flwr_fsl.protocol.wire import MalformedError
from tests import apps

SHA_256_BYTES = 32


@pytest.mark.parametrize(("size", "parts"), [(2**15, 2), (2**20, 6)])
def test_only_a_small_message_is_inlined_and_both_forms_unpack(size, parts):
    blob = Blob(bytes(range(256)) * (size // 256))
    content = calls.inlined(calls.pack(blob))
    assert len(get_all_nested_objects(content)) == parts
    assert calls.unpack(content, Blob).data == blob.data


@pytest.mark.parametrize("values", [{}, {"frames": b"a"}, {"frames": ["a"]}, {"frames": []}])
def test_a_config_record_without_frames_is_malformed(values):
    with pytest.raises(MalformedError):
        calls.unpack(RecordDict({calls.RECORD: ConfigRecord(values)}), Blob)


@pytest.mark.parametrize("is_superlink", [True, False])
def test_a_run_inlines_its_calls_only_for_a_superlink(monkeypatch, is_superlink):
    if is_superlink:
        monkeypatch.setattr(grids, "MESSAGE_ID_BYTES", SHA_256_BYTES)
    grid = apps.TappedGrid(apps.client_app(), 3)
    result = FSL(tables=["table"], fraction_evaluate=0).start(grid, apps.initial(), 2)
    apps.assert_close(result.arrays, apps.after_add_one(2, [0, 1, 2]))
    last_call, _ = grid.passed[-1]
    assert type(last_call.content[calls.RECORD]) is (ConfigRecord if is_superlink else ArrayRecord)
