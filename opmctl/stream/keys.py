"""ZeroMQ CURVE keys, for a client on another machine."""

from pathlib import Path
from typing import Annotated

import zmq
from pydantic import Field

from opmctl.aliases import Json
from opmctl.errors import InputError
from opmctl.textfiles.settings import Settings, read_json, refuse_newer, validate
from opmctl.textfiles.writing import state_root, write_json

FORMAT_VERSION = 1
_OWNER_ONLY = 0o600

Key = Annotated[str, Field(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]


class ClientKey(Settings):
    """The file that goes to the other machine."""

    format_version: int = FORMAT_VERSION
    public: Key
    secret: Key
    server: Key


class Admitted(Settings):
    public: Key
    view_only: bool


class ServerKeys(Settings):
    format_version: int = FORMAT_VERSION
    public: Key
    secret: Key
    clients: dict[str, Admitted]


def server_keys_path() -> Path:
    return state_root() / "keys.json"


def load_server_keys() -> ServerKeys:
    if not (path := server_keys_path()).exists():
        raise InputError('There are no keys yet. Make one with "opmctl keys add NAME".')
    return validate(ServerKeys, _read(path), path)


def load_client_key(path: Path) -> ClientKey:
    return validate(ClientKey, _read(path), path)


def add_key(name: str, view_only: bool, out: Path) -> None:
    """The daemon keeps only the public half of a client's key."""
    if server_keys_path().exists():
        keys = load_server_keys()
    else:
        public, secret = _new_pair()
        keys = ServerKeys(public=public, secret=secret, clients={})
    if name in keys.clients:
        raise InputError(
            f'There is a key "{name}" already. Remove it first, or choose another name.'
        )
    if out.exists():
        raise InputError(f"{out} exists already, and is left as it is. Choose another with --out.")
    public, secret = _new_pair()
    _write(out, ClientKey(public=public, secret=secret, server=keys.public))
    keys.clients[name] = Admitted(public=public, view_only=view_only)
    _write(server_keys_path(), keys)


def remove_key(name: str) -> None:
    keys = load_server_keys()
    if keys.clients.pop(name, None) is None:
        raise InputError(
            f'There is no key "{name}". There are: {", ".join(keys.clients) or "none"}.'
        )
    _write(server_keys_path(), keys)


def _new_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def _read(path: Path) -> Json:
    content = read_json(path)
    refuse_newer(content, FORMAT_VERSION, path)
    return content


def _write(path: Path, keys: Settings) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, keys.model_dump(), _OWNER_ONLY)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
