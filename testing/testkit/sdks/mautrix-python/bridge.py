"""A minimal encrypting bridge on mautrix-python, which knows nothing of keywell.

It prints "ready" once its keys are published, "count N" for each one-time key count that it is
told, and "room key ID" for each room key that it decrypts.
"""

import argparse
import asyncio
import logging

from mautrix.appservice import AppService
from mautrix.client import Client, InternalEventType
from mautrix.client.state_store import MemoryStateStore
from mautrix.crypto import InboundGroupSession, MemoryCryptoStore, OlmMachine, StateStore
from mautrix.types import (
    DeviceID,
    DeviceOTKCount,
    IdentityKey,
    LoginType,
    RoomID,
    SessionID,
    UserID,
)


class NoRooms(StateStore):
    async def is_encrypted(self, room_id: RoomID) -> bool:
        return False

    async def get_encryption_info(self, room_id: RoomID) -> None:
        return None

    async def find_shared_rooms(self, user_id: UserID) -> list[RoomID]:
        return []


class ReportingStore(MemoryCryptoStore):
    async def put_group_session(
        self,
        room_id: RoomID,
        sender_key: IdentityKey,
        session_id: SessionID,
        session: InboundGroupSession,
    ) -> None:
        await super().put_group_session(room_id, sender_key, session_id, session)
        print("room key", session_id, flush=True)


async def report_count(count: DeviceOTKCount) -> None:
    print("count", count.signed_curve25519, flush=True)


def follow_transactions(service: AppService, machine: OlmMachine) -> None:
    async def on_counts(counts: dict[UserID, dict[DeviceID, DeviceOTKCount]]) -> None:
        await machine.handle_as_otk_counts(counts)
        own = counts.get(machine.client.mxid, {}).get(machine.client.device_id)
        if own is not None:
            await report_count(own)

    service.otk_handler = on_counts
    service.device_list_handler = machine.handle_as_device_lists
    service.to_device_handler = machine.handle_as_to_device_event


async def run(options: argparse.Namespace) -> None:
    localpart, domain = Client.parse_user_id(options.user)
    service = AppService(
        server=options.homeserver,
        domain=domain,
        as_token=options.as_token,
        hs_token=options.hs_token,
        bot_localpart=localpart,
        id="test-bridge",
        encryption_events=not options.sync,
    )
    client = Client(
        options.user,
        base_url=options.homeserver,
        token=options.as_token,
        state_store=MemoryStateStore(),
    )
    machine = OlmMachine(client, ReportingStore(options.user, "only for tests"), NoRooms())
    await machine.load()
    await service.start("127.0.0.1", options.port)
    await service.intent.ensure_registered()

    if options.sync:
        await client.login(login_type=LoginType.APPSERVICE, device_id=options.device)
        client.add_event_handler(InternalEventType.DEVICE_OTK_COUNT, report_count)
    else:
        await client.create_device_msc4190(options.device, "bridge")
        follow_transactions(service, machine)
    await machine.share_keys()
    print("ready", flush=True)
    await (client.start(None) if options.sync else asyncio.Event().wait())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("homeserver", "as-token", "hs-token", "user", "device"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--port", type=int, required=True, help="the port for transactions")
    parser.add_argument("--sync", action="store_true", help="log in and sync")
    logging.basicConfig(level=logging.DEBUG)
    asyncio.run(run(parser.parse_args()))


if __name__ == "__main__":
    main()
