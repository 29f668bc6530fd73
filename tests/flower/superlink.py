"""Runs `flwr-fsl client` in this process, against Flower's own SuperLink handlers and state.

No socket is opened and no time passes. A test is a generator that acts as the ServerApp. Each
`yield` lets the client run until it next pauses, and the generator's end is a SIGTERM.
"""

import sys
import threading
import time
from email.utils import formatdate
from types import SimpleNamespace

import httpx
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from fastapi import HTTPException
from flwr.app import Message, RecordDict
from flwr.app.message import remove_content_from_message
from flwr.common.constant import NOOP_ACCOUNT_NAME, NOOP_FLWR_AID
from flwr.proto import fleet_pb2
from flwr.server.superlink.linkstate import LinkStateFactory
from flwr.supercore.constant import NOOP_FEDERATION_ID, TaskType
from flwr.supercore.error import FlowerError
from flwr.supercore.error.catalog import API_ERROR_MAP
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
)
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.routers.fleet.node_auth import authenticate_node
from flwr.superlink.servicer.fleet import fleet_handlers
from google.protobuf.message_factory import GetMessageClass

from flwr_fsl.cli import client as command
from flwr_fsl.cli.main import main
from flwr_fsl.flower import internals
from flwr_fsl.flower.client import membership

APP = "installed:app"
FLEET_METHODS = fleet_pb2.DESCRIPTOR.services_by_name["Fleet"].methods_by_name


class SuperLink:
    """`before` and `after` are called with each call's name, and may raise a network's error."""

    def __init__(self, folder, monkeypatch):
        self.has_authentication = True
        self.clock_offset = 0
        self.calls = []
        self.before = lambda name: None
        self.after = lambda name: None
        self._monkeypatch = monkeypatch
        self._key = ec.generate_private_key(ec.SECP384R1())
        self.key_file = folder / "node.auth"
        self.key_file.write_bytes(
            self._key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.OpenSSH,
                serialization.NoEncryption(),
            )
        )
        self.restart()
        self.register()
        monkeypatch.setattr(httpx.HTTPTransport, "handle_request", self._handle)
        monkeypatch.setattr(sys, "path", list(sys.path))
        no_sleep = SimpleNamespace(monotonic=time.monotonic, sleep=lambda seconds: None)
        monkeypatch.setattr(membership, "time", no_sleep)

    def restart(self):
        """Forget everything, as a SuperLink without a database does."""
        stores = ObjectStoreFactory()
        self._states = LinkStateFactory(":flwr-in-memory:", NoOpFederationManager(), stores)
        self.state = self._states.state()
        self.store = stores.store()

    def register(self):
        public_key = public_key_to_bytes(self._key.public_key())
        self.state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, public_key, 0)

    def online(self):
        return [node.node_id for node in self.state.get_node_info(statuses=["online"])]

    def start_run(self, overrides=None, series_id=None):
        run_id = self.state.create_run(
            fab_id="coordinator/app",
            fab_version="1",
            fab_hash="0" * 64,
            override_config=overrides or {},
            federation_id=NOOP_FEDERATION_ID,
            federation_config=None,
            flwr_aid=NOOP_FLWR_AID,
            primary_task_type=TaskType.SERVER_APP,
            series_id=series_id,
        )
        task_id = self.run(run_id).primary_task_id
        self.state.claim_task(task_id)
        self.state.activate_task(task_id)
        return run_id

    def run(self, run_id):
        [run] = self.state.get_run_info(run_ids=[run_id])
        return run

    def end_run(self, run_id):
        self.state.finish_task(self.run(run_id).primary_task_id, "completed", "")

    def message(self, run_id, message_type="train", content=None, node=None):
        internals.act_as_server(run_id)
        message = Message(content or RecordDict(), node or self.online()[0], message_type)
        internals.set_message_id(message, message.object_id)
        return message

    def send(self, run_id, message_type="train", content=None, parts_of=None):
        """Store a message for the node. With `parts_of`, its header belongs to no such parts."""
        header = self.message(run_id, message_type, content)
        body = parts_of or header
        internals.set_message_id(header, body.object_id)
        session = self.state.start_session(run_id)
        self.state.store_message_and_object_tree(
            remove_content_from_message(header), get_object_tree(body), session
        )
        for part_id, part in get_all_nested_objects(body).items():
            self.state.store_object(run_id, session, part_id, part.deflate())
        return header

    def reply_to(self, message):
        """What a ServerApp would get now for this message, if anything."""
        sent = message.metadata
        for header in self.state.get_message_res({sent.message_id}, sent.run_id):
            if header.has_error():
                return header
            tree = self.store.get_object_tree(header.metadata.message_id)
            ids = [part.object_id for part in iterate_object_tree(tree)]
            parts = {part_id: self.store.get(part_id) for part_id in ids}
            return inflate_object_from_contents(tree.object_id, parts)
        return None

    def serve(self, app, script, *options):
        """Run the client with `app` installed until `script` ends. Returns its exit code."""
        stop = _ScriptedStop(script)
        self._monkeypatch.setitem(sys.modules, "installed", SimpleNamespace(app=app))
        threads = SimpleNamespace(Event=lambda: stop, Thread=threading.Thread)
        self._monkeypatch.setattr(command, "threading", threads)
        if self.has_authentication:
            options = (f"--auth-supernode-private-key={self.key_file}", *options)
        exit_code = main(["client", f"--app={APP}", "--superlink=superlink.invalid:1", *options])
        if stop.failure:
            raise stop.failure
        return exit_code

    def _handle(self, request):
        name = request.url.path.rpartition("/")[2]
        self.before(name)
        self.calls.append(name)
        method = FLEET_METHODS[name.title().replace("-", "")]
        call = GetMessageClass(method.input_type).FromString(request.read())
        headers = {"date": formatdate(time.time() + self.clock_offset, usegmt=True)}
        try:
            self._authenticate(request, call)
            body = self._dispatch(name, call).SerializeToString()
        except HTTPException as refusal:
            return httpx.Response(refusal.status_code, headers=headers)
        except FlowerError as error:
            spec = API_ERROR_MAP[error.code]
            refusal = error.to_json(spec.public_message)
            return httpx.Response(spec.http_status_code, headers=headers, json=refusal)
        self.after(name)
        return httpx.Response(httpx.codes.OK, headers=headers, content=body)

    def _authenticate(self, request, call):
        if self.clock_offset:
            raise HTTPException(httpx.codes.UNAUTHORIZED)
        authenticate_node(
            SimpleNamespace(
                headers=request.headers,
                state=SimpleNamespace(protobuf_request=call),
                app=SimpleNamespace(state=SimpleNamespace(linkstate_factory=self._states)),
            )
        )

    def _dispatch(self, name, call):
        handler = getattr(fleet_handlers, name.replace("-", "_"))
        if name in ("register-node", "unregister-node"):
            return handler(call, self.state, self.has_authentication)
        if name in ("pull-messages", "confirm-message-received"):
            return handler(call, self.state, self.store)
        return handler(call, self.state)


class _ScriptedStop:
    """Stands in for the client's stop event. A wait takes the script one step further."""

    def __init__(self, script):
        self._script = script
        self._is_set = False
        self.failure = None

    def is_set(self):
        return self._is_set

    def wait(self, seconds):
        try:
            next(self._script)
        except StopIteration:
            self._is_set = True
        except Exception as error:
            # The client would take this for a failure of its own, and go on.
            self.failure = error
            self._is_set = True
        return self._is_set
