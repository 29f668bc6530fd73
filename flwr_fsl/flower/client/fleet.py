"""What only `flwr-fsl client` uses of Flower beyond its public API. Check it on an upgrade."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.config import flatten_dict, parse_config_args
from flwr.common.constant import HEARTBEAT_DEFAULT_INTERVAL
from flwr.common.serde import message_from_proto, message_to_proto, run_from_proto
from flwr.proto import fleet_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.proto.message_pb2 import ConfirmMessageReceivedRequest, ObjectTree
from flwr.proto.node_pb2 import Node
from flwr.proto.run_pb2 import GetRunRequest
from flwr.supercore.address import parse_address
from flwr.supercore.constant import MAX_TIMESTAMP_DIFF_SECONDS, MIN_TIMESTAMP_DIFF_SECONDS
from flwr.supercore.error import ApiErrorCode, FlowerError
from flwr.supercore.inflatable import inflatable_object, inflatable_protobuf_utils, inflatable_utils
from flwr.supercore.interceptors.http.runtime_version import RuntimeVersionHttpInterceptor
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.run import Run
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from flwr_fsl.flower.internals import hurry_downloads, set_message_id

__all__ = [
    "HEARTBEAT_DEFAULT_INTERVAL",
    "MAX_TIMESTAMP_DIFF_SECONDS",
    "MIN_TIMESTAMP_DIFF_SECONDS",
    "Announcement",
    "ApiErrorCode",
    "Fleet",
    "FlowerError",
    "flatten_dict",
    "parse_address",
    "parse_config_args",
]


@dataclass(frozen=True)
class Announcement:
    """A message that waits on the SuperLink: its header, and the ids of the parts to download."""

    header: Message
    parts: ObjectTree


class Fleet:
    """The calls that a node makes to a SuperLink. Each is tried once, and raises httpx's errors.

    The call that fetches an app's bundle is left out on purpose. Flower's own connection is not
    used, because it ends the process on some failures and swallows others.
    """

    def __init__(
        self,
        address: str,
        key: EllipticCurvePrivateKey,
        *,
        insecure: bool,
        root_certificates: bytes | None,
    ) -> None:
        self.public_key = public_key_to_bytes(key.public_key())
        self._client = FleetHttpClient.from_server_address(
            address,
            insecure,
            root_certificates,
            interceptors=[
                RuntimeVersionHttpInterceptor(component_name="SuperNode"),
                NodeAuthHttpInterceptor(key, key.public_key()),
            ],
        )

    def close(self) -> None:
        self._client.close()

    def register(self) -> None:
        self._client.RegisterNode(fleet_pb2.RegisterNodeFleetRequest(public_key=self.public_key))

    def unregister(self, node_id: int) -> None:
        self._client.UnregisterNode(fleet_pb2.UnregisterNodeFleetRequest(node_id=node_id))

    def activate(self) -> int:
        """Go online, and return the node's id."""
        request = fleet_pb2.ActivateNodeRequest(
            public_key=self.public_key, heartbeat_interval=HEARTBEAT_DEFAULT_INTERVAL
        )
        return self._client.ActivateNode(request).node_id

    def deactivate(self, node_id: int) -> None:
        self._client.DeactivateNode(fleet_pb2.DeactivateNodeRequest(node_id=node_id))

    def beat(self, node_id: int) -> None:
        """Keep the node online for twice the heartbeat's interval."""
        request = SendNodeHeartbeatRequest(
            node=Node(node_id=node_id), heartbeat_interval=HEARTBEAT_DEFAULT_INTERVAL
        )
        self._client.SendNodeHeartbeat(request)

    def run(self, node_id: int, run_id: int) -> Run:
        request = GetRunRequest(node=Node(node_id=node_id), run_id=run_id)
        return run_from_proto(self._client.GetRun(request).run)

    def poll(self, node_id: int) -> Announcement | None:
        """The node's next message, if it has one. The SuperLink announces each only once."""
        request = fleet_pb2.PullMessagesRequest(node=Node(node_id=node_id))
        response = self._client.PullMessages(request)
        if not response.messages_list:
            return None
        header = message_from_proto(response.messages_list[0])
        return Announcement(header, response.message_object_trees[0])

    def download(self, node_id: int, announced: Announcement, fetched: dict[str, bytes]) -> Message:
        """The whole message. Its parts go into `fetched`, so that another try can skip them."""
        header = announced.header.metadata
        pull = inflatable_protobuf_utils.make_pull_object_fn_protobuf(
            self._client.PullObject, Node(node_id=node_id), header.run_id
        )

        def fetch(part_id: str) -> bytes:
            fetched[part_id] = pull(part_id)
            return b""

        tree = inflatable_object.iterate_object_tree(announced.parts)
        missing = {part.object_id for part in tree} - fetched.keys()
        hurry_downloads()
        inflatable_utils.pull_objects(list(missing), fetch)
        message = inflatable_utils.inflate_object_from_contents(announced.parts.object_id, fetched)
        if not isinstance(message, Message):
            raise TypeError(f"The SuperLink sent a {type(message).__name__} as a message.")
        set_message_id(message, header.message_id)
        return message

    def confirm(self, node_id: int, message: Message) -> None:
        """Let the SuperLink delete the parts of a message that has been downloaded."""
        request = ConfirmMessageReceivedRequest(
            node=Node(node_id=node_id),
            run_id=message.metadata.run_id,
            message_object_id=message.metadata.message_id,
        )
        self._client.ConfirmMessageReceived(request)

    def upload(self, node_id: int, reply: Message, app_seconds: float) -> None:
        """Announce a reply, and send the parts that the SuperLink lacks. It may be called again."""
        node = Node(node_id=node_id)
        with inflatable_object.no_object_id_recompute():
            set_message_id(reply, reply.object_id)
            request = fleet_pb2.PushMessagesRequest(
                node=node,
                messages_list=[message_to_proto(remove_content_from_message(reply))],
                message_object_trees=[inflatable_object.get_object_tree(reply)],
                clientapp_runtime_list=[app_seconds],
            )
            parts = inflatable_object.get_all_nested_objects(reply)
            response = self._client.PushMessages(request)
            push = inflatable_protobuf_utils.make_push_object_fn_protobuf(
                self._client.PushObject, node, reply.metadata.run_id, response.session_id
            )
            inflatable_utils.push_objects(
                parts, push, object_ids_to_push=set(response.objects_to_push)
            )
