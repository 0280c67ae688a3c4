"""Appends a slot to the journal and, on a site with keys, prepares it for countersigning."""

from functools import partial

from pb_controller.daemon.interface import Record, Sealed
from pb_controller.store.journal import Sealing
from pb_controller.store.recorder import Recorder
from pb_proto.ledger.merkle import Tree
from pb_proto.mqtt.messages import SignRequest


def record_slot(recorder: Recorder, action: Record) -> Sealed | None:
    """None on a site without keys."""
    site = action.site
    if action.changed_site:
        recorder.start_afresh()
    if (signer := action.keyring.signer) is None:
        recorder.record(site, action.before, action.record)
        return None
    statements = action.record.statements(site.beacons.ids)
    tree = Tree(statements)
    sealing = Sealing(tree.root, partial(signer.sign, site.settings.name))
    if (block := recorder.record(site, action.before, action.record, sealing)) is None:
        return Sealed(None)
    header = block.header_bytes.decode()
    requests = {
        name: SignRequest(
            header=header, signature=block.signature, statement=text, proof=tree.proof(row)
        )
        for row, (name, text) in enumerate(zip(site.beacons.ids, statements, strict=True))
    }
    return Sealed((block.height, block.hash), requests)
