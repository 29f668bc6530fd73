"""The federation file, which pins the keys and the parameters that a node will work with."""

import tomllib
from pathlib import Path

import msgspec
import tomli_w

from flwr_fsl.errors import InputError
from flwr_fsl.federation import keys
from flwr_fsl.protocol.parameters import Parameters, differences
from flwr_fsl.storage.files import write_whole

FORMAT = 1


class Federation(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    owner: str
    databases: tuple[str, ...]
    protocol: Parameters
    clients: tuple[str, ...] | None = None  # None admits anyone

    def __post_init__(self) -> None:
        everyone = [self.owner, *self.databases, *(self.clients or ())]
        for key in (self.owner, *self.databases):
            keys.parse_public(key)
        if len(self.databases) != self.protocol.N:
            raise InputError(
                f"N={self.protocol.N} needs as many database keys, but there are "
                f"{len(self.databases)}. Give one for each database."
            )
        if len(set(everyone)) < len(everyone):
            raise InputError("A key appears twice. Give every party a key of its own.")

    @classmethod
    def load(cls, path: Path) -> "Federation":
        text = keys.read_text(path)
        try:
            fields = tomllib.loads(text)
            if (found := fields.pop("format", None)) != FORMAT:
                raise ValueError(
                    f"it has format {found!r}, and this flwr-fsl reads format {FORMAT}"
                )
            return msgspec.convert(fields, cls)
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(
                f"{path} is not a usable federation file: {str(error).rstrip('.')}. "
                "`flwr-fsl federation create` makes one."
            ) from None

    def save(self, path: Path) -> None:
        write_whole(path, tomli_w.dumps({"format": FORMAT, **msgspec.to_builtins(self)}).encode())

    def admits(self, client_key: str) -> bool:
        if self.clients is not None:
            return client_key in self.clients
        return client_key not in self.databases

    def check(self, parameters: Parameters) -> None:
        if changed := differences(self.protocol, parameters):
            listed = ", ".join(
                f"{name}={ours} (not {theirs})" for name, (ours, theirs) in changed.items()
            )
            raise InputError(f"The federation file pins {listed}. Run with the pinned values.")
