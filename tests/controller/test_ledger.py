"""Countersigning, and what `verify` and `export` make of a journal that was tampered with."""

import csv
import io
import json
import stat
import subprocess
import sys
import tomllib
from contextlib import closing
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pb_controller.files.keys import read_public, read_secrets
from pb_controller.ledger.audit import Auditor, quorum
from pb_controller.ledger.keygen import make_keys, turn_on
from pb_controller.ledger.keyring import load_keyring
from pb_controller.ledger.totals import add_up
from pb_controller.ledger.verify import verify
from pb_controller.model.settings.storage import LedgerSettings
from pb_controller.model.waveform import Waveform
from pb_controller.store.journal import FILE_NAME, Journal, reading_journal
from pb_controller.store.packing import Damaged
from pb_controller.store.records import Relayed
from pb_proto.errors import InputError
from pb_proto.ledger.blocks import digest
from pb_proto.ledger.merkle import Tree, root_of
from support.journals import Books, edit, pbctl, slots_of, small_site


@pytest.fixture(scope="module")
def slots(tmp_path_factory):
    return list(slots_of(small_site(tmp_path_factory.mktemp("site")), 80))


def check(site, heads=None, since_unix_s=0.0):
    with closing(Journal(site.settings.state_dir / FILE_NAME)) as journal:
        return verify(journal, Auditor.of(journal, site.settings), heads or {}, since_unix_s)


def cut(site, from_height):
    for table in ("block", "checkpoint", "countersignature"):
        edit(site, f"DELETE FROM {table} WHERE height >= ?", from_height)


def without_keys(site):
    return replace(site, settings=site.settings.model_copy(update={"ledger": LedgerSettings()}))


def inflated(record):
    applied = Waveform(record.applied.level_w + 0.1, record.applied.duty)
    return replace(record, applied=applied, radiated_j=record.radiated_j + 12)


@given(st.lists(st.text(), min_size=1, max_size=40, unique=True))
def test_a_proof_leads_to_the_root_from_its_own_statement_only(statements):
    tree = Tree(statements)
    for index, text in enumerate(statements):
        assert root_of(text, tree.proof(index)) == tree.root
        assert root_of(text + "0", tree.proof(index)) != tree.root
        assert 2 ** len(tree.proof(index)) < 2 * len(statements) + 1


def test_a_quorum_is_a_majority_at_least():
    cases = [(2 / 3, 15), (0.667, 15), (2 / 3, 4), (0.5001, 4), (1, 15), (1, 30_000), (2 / 3, 1)]
    assert [quorum(*case) for case in cases] == [10, 10, 3, 3, 15, 30_000, 1]


SWAP = "UPDATE block SET height = -height WHERE height IN ({0}, {1});"
SWAP += "UPDATE block SET height = {0} + {1} + height WHERE height < 0"
TAMPERING = {
    "UPDATE block SET body = body || x'00' WHERE height IN ({mid}, {last})": "{mid} was altered",
    "UPDATE block SET body = 'text' WHERE height = {last}": "{last} was altered",
    "UPDATE block SET header = replace(header, 'slot\":', 'slot\":1') WHERE height = {mid}": (
        "{mid} was altered"
    ),
    "UPDATE block SET header = 7 WHERE height = {first}": "{first} was altered",
    "UPDATE block SET hash = upper(hash) WHERE height = {mid}": "{mid} was altered",
    "UPDATE block SET hash = x'ff' WHERE height = {mid}": "{mid} was altered",
    "UPDATE checkpoint SET data = x'00' WHERE height = {first}": "{first} was altered",
    "DELETE FROM checkpoint WHERE height = {first}": "{first} was altered",
    "DELETE FROM block WHERE height = {mid}": "{mid} was removed",
    "DELETE FROM block WHERE height = {first}": "{first} was removed",
    "DELETE FROM block WHERE height < (SELECT max(height) FROM checkpoint)": "{first} was removed",
    SWAP.format("{mid}", "{last}"): "{mid} was reordered",
    SWAP.format("{first}", "{last}"): "{first} was reordered",
}


@pytest.mark.parametrize("pruned", [False, True])
def test_verify_names_the_first_block_that_was_touched(tmp_path, slots, pruned):
    site = small_site(tmp_path, journal={"max_mb": 0.1 if pruned else 1})
    Books(site).write(slots)
    found, path = check(site), tmp_path / "state" / FILE_NAME
    assert (found.first_block > 1, found.last_block) == (pruned, 80)
    content, heights = path.read_bytes(), {"first": found.first_block, "mid": 75, "last": 80}
    for script, finding in TAMPERING.items():
        path.write_bytes(content)
        edit(site, script.format(**heights))
        with pytest.raises(Damaged, match=f"^block {finding.format(**heights)}"):
            check(site)


def test_a_block_with_its_own_hashes_mended_is_exposed_by_the_next(tmp_path, slots):
    Books(site := small_site(tmp_path)).write(slots[:8])
    with reading_journal(site.settings) as journal:
        block = next(journal.blocks(5))
    body = inflated(slots[4][1]).packed()
    header = block.header.model_copy(update={"body": digest(body)}).encode()
    script = "UPDATE block SET body = ?, header = ?, hash = ? WHERE height = 5"
    edit(site, script, body, header, digest(header))
    assert "block 5 was altered" in pbctl("verify", tmp_path, expect=1).stderr


def test_blocks_are_final_with_a_quorum_and_a_stall_is_told(tmp_path, slots):
    books = Books(site := small_site(tmp_path, keys=True)).write(slots[:3])
    books.absent = {"b0"}
    assert books.write(slots[3:5]).kinds == []
    books.absent = {"b0", "b2"}
    assert books.write(slots[5:11]).kinds == ["ledger_stalled"]
    books.absent = set()
    assert books.write(slots[11:14]).kinds == ["ledger_stalled", "ledger_restored"]
    found = check(site, books.heads)
    assert (found.signed, found.final, found.last_final_block) == (14, 8, 14)
    assert found.heads_agreeing == ["b0", "b1", "b2"]


FALSEHOODS = {
    "it applied": inflated,
    "did not relay": lambda r: replace(r, relayed=Relayed([1, 1], [*r.relayed.payload, "{}"])),
    "leaves out": lambda r: replace(r, relayed=Relayed()),
    "no record of slot": lambda r: replace(r, applied_slot=99),
}


@pytest.mark.parametrize(("reason", "forge"), FALSEHOODS.items(), ids=FALSEHOODS)
def test_a_beacon_does_not_sign_what_is_false_of_it(tmp_path, slots, reason, forge):
    books = Books(site := small_site(tmp_path, keys=True)).write(slots[:4])
    books.write(slots[4:6], forge)
    assert (
        reason in [e.reason for e in books.events if (e.kind, e.id) == ("block_refused", "b1")][-1]
    )
    with reading_journal(site.settings) as journal:
        assert 1 in journal.countersignatures(4)
        assert 1 not in journal.countersignatures(6)


def test_a_message_in_flight_may_be_in_the_next_block(tmp_path, slots):
    late = []

    def delayed(record):
        late.append(record.relayed)
        return replace(record, relayed=late[-2] if len(late) > 1 else Relayed())

    books = Books(site := small_site(tmp_path, keys=True)).write(slots[:6], delayed)
    assert (books.events, check(site).final) == ([], 6)


def test_false_signatures_are_found(tmp_path, slots):
    Books(site := small_site(tmp_path, keys=True)).write(slots[:6])
    copied = "(SELECT signature FROM countersignature WHERE height = 1 AND beacon = 2)"
    edit(site, f"UPDATE countersignature SET signature = {copied} WHERE height = 4 AND beacon = 2")
    with pytest.raises(Damaged, match="block 4 was altered: the signature of b2"):
        check(site)
    edit(site, "UPDATE block SET signature = NULL WHERE height = 3")
    with pytest.raises(Damaged, match="block 3 was altered: the controller's signature"):
        check(site)


def test_a_history_rewritten_without_the_key_is_exposed_offline(tmp_path, slots):
    Books(site := small_site(tmp_path, keys=True)).write(slots[:8])
    for height in (5, 1):
        cut(site, height)
        Books(without_keys(site)).write(slots[height - 1 : 8], inflated)
        with pytest.raises(Damaged, match=f"block {height} .*not signed"):
            check(site)


def test_keys_can_be_turned_on_and_renewed_in_mid_history(tmp_path, slots):
    site = small_site(tmp_path, keys=True)
    Books(without_keys(site)).write(slots[:3])
    Books(site).write(slots[3:6])
    make_keys(site, tmp_path / "keys", (), renew=["b0", "b1", "controller"])
    Books(site).write(slots[6:9])
    found = check(site)
    assert (found.signed, found.final) == (6, 4)  # new beacons cannot vouch for the slot before


def test_heads_expose_a_history_cut_off_or_rewritten_by_the_controller(tmp_path, slots):
    books = Books(site := small_site(tmp_path, keys=True)).write(slots[:10])
    cut(site, 7)
    assert check(site).last_block == 6
    with pytest.raises(Damaged, match=r"block 7 was removed.* block 10 is held by b0, b1, b2"):
        check(site, books.heads)

    # Even the truth is not signed twice. Then the controller goes on, and the heads move with it.
    books.recorder.start_afresh()
    for before, record, _ in slots[6:10]:
        books.record(before, record)
    books.write(slots[10:20])
    assert check(site).final == 16
    with pytest.raises(Damaged, match="block 10 was rewritten"):
        check(site, books.heads)
    with reading_journal(site.settings) as journal:
        excused_from_s = next(journal.blocks(15)).header.time
    assert len(check(site, books.heads, excused_from_s).heads_agreeing) == 3


def test_a_beacon_cannot_accuse_with_a_head_that_it_made_up(tmp_path, slots):
    books = Books(site := small_site(tmp_path, keys=True)).write(slots[:4])
    head = books.heads["b0"]
    made_up = head.model_copy(update={"header": head.header.replace('"height":4', '"height":9')})
    assert check(site, books.heads | {"b0": made_up}).heads_unusable == ["b0"]


def test_verify_after_pruning_against_saved_heads(tmp_path, slots):
    site, saved = small_site(tmp_path, keys=True, journal={"max_mb": 0.1}), tmp_path / "heads.txt"
    books = Books(site).write(slots)
    lines = [f"pb/lab/beacon/{n}/head {h.encode().decode()}\n" for n, h in books.heads.items()]
    saved.write_text("".join(lines))
    found = json.loads(pbctl("verify", tmp_path, "--heads-file", saved, "--json").stdout)
    assert found["final"] == 81 - found["first_block"] < 80
    saved.write_text(lines[0])
    failed = pbctl("verify", tmp_path, "--heads-file", saved, expect=1)
    assert "too few usable heads" in failed.stderr


def test_export_sums_a_period_and_is_safe_in_a_spreadsheet(tmp_path, slots):
    site = small_site(tmp_path, keys=True, names=("=2*3", "@x", "-1", 'a,"b'))
    books = Books(site).write(slots[:6])
    books.absent = {"b0", "b2"}
    books.write(slots[6:12])
    done = pbctl("export", tmp_path, "--from-slot", 3, "--to-slot", 9, "--from", "2020-01-01")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [row["id"] for row in rows] == ["b0", "b1", "b2", "'=2*3", "'@x", "'-1", 'a,"b']
    assert {row["slots"] for row in rows} == {"7"}
    # A block holds the energy since the slot before, and so that slot's power for 120 s.
    power_w = [record.setpoints.mean_w[0] for _, record, _ in slots]
    assert float(rows[0]["energy_j"]) == pytest.approx(120 * sum(power_w[1:8]))
    assert float(rows[0]["final_j"]) == pytest.approx(120 * sum(power_w[1:5]))
    delivered_j = sum(record.delivered_j[0] for _, record, _ in slots[2:9])
    assert float(rows[3]["energy_j"]) == pytest.approx(delivered_j, abs=1e-6)
    assert "no slot" in pbctl("export", tmp_path, "--to", "2020-01-01", expect=1).stderr

    edit(site, "UPDATE block SET body = ? WHERE height = 4", inflated(slots[3][1]).packed())
    with reading_journal(site.settings) as journal, pytest.raises(Damaged, match="block 4"):
        add_up(journal, None, lambda _: True)


def test_one_command_sets_keys_up_and_a_second_run_keeps_them(tmp_path):
    site, folder = small_site(tmp_path), tmp_path / "keys"
    assert "beacons 3, devices 1" in pbctl("keys", tmp_path, "--device", "d2").stdout
    assert tomllib.loads((tmp_path / "site.toml").read_text())["ledger"] == {"keys": "keys"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.glob("*secret*")} == {0o600}
    public, device_key = read_public(folder), read_secrets(folder, "devices")["d2"]
    (folder / "beacons.secret.json").unlink()  # handed out
    edited = folder / "public.json"
    edited.write_text(edited.read_text(), encoding="utf-8-sig")
    assert make_keys(site, folder, site.devices.ids, ()).total() == 3
    assert (read_public(folder), read_secrets(folder, "devices")["d2"]) == (public, device_key)
    with pytest.raises(InputError, match="--renew nobody"):
        make_keys(site, folder, (), ["nobody"])


def test_keys_and_export_keep_what_they_replace(tmp_path, slots):
    site = small_site(tmp_path)
    folder = tmp_path / "keys"
    site_text = (tmp_path / "site.toml").read_bytes()
    pbctl("keys", tmp_path, "--device", "d0")
    assert (tmp_path / "site.toml.bak").read_bytes() == site_text
    pbctl("keys", tmp_path, "--device", "d1")
    assert not list(folder.glob("*.bak"))

    old_secrets = (folder / "devices.secret.json").read_bytes()
    assert "devices.secret.json.bak" in pbctl("keys", tmp_path, "--renew", "d0").stderr
    assert (folder / "devices.secret.json.bak").read_bytes() == old_secrets
    assert (folder / "devices.secret.json").read_bytes() != old_secrets
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.glob("*secret*")} == {0o600}

    # The secrets are on the nodes by now, so a lost list of public keys must not renew them.
    public = read_public(folder)
    (folder / "public.json").unlink()
    pbctl("keys", tmp_path)
    assert read_public(folder) == public

    Books(site).write(slots[:2])
    (tmp_path / "bill.csv").write_text("mine")
    pbctl("export", tmp_path, "-o", tmp_path / "bill.csv")
    assert (tmp_path / "bill.csv.bak").read_text() == "mine"
    assert (tmp_path / "bill.csv").read_text().startswith("kind,id,energy_j")


@pytest.mark.parametrize(
    "text",
    ['# mine\nname = "a"', "[ledger] # mine\r\nquorum = 0.9\r\n[mqtt]\r\n", "[mqtt] # mine\n"],
)
def test_turning_keys_on_keeps_the_rest_of_the_site_file(tmp_path, text):
    (path := tmp_path / "site.toml").write_bytes(text.encode())
    assert turn_on(path, "keys")
    assert "# mine" in path.read_text()
    assert tomllib.loads(path.read_text())["ledger"]["keys"] == "keys"
    path.write_text("ledger = {quorum = 0.9}")
    assert not turn_on(path, "keys")
    assert path.read_text() == "ledger = {quorum = 0.9}"


def test_a_lost_or_garbled_key_file_is_an_error_that_quotes_no_key(tmp_path):
    site, path = small_site(tmp_path, keys=True), tmp_path / "keys" / "devices.secret.json"
    path.write_text('{"keys": {"d0": "abcdef"}}')
    with pytest.raises(InputError, match=r"devices\.secret\.json.*keys\.d0") as caught:
        load_keyring(site.settings)
    assert "abcdef" not in str(caught.value)
    path.unlink()
    with pytest.raises(InputError, match="no such file"):
        load_keyring(site.settings)


@pytest.mark.slow
def test_a_plain_site_does_not_import_cryptography(tmp_path, slots):
    Books(small_site(tmp_path)).write(slots[:2])
    program = f"""
import sys
import pb_controller.daemon.shell, pb_emulator.nodes.beacon, pb_emulator.nodes.device
from pb_controller.commands import export, verify
from pathlib import Path
verify.command(Path({str(tmp_path)!r})), export.command(Path({str(tmp_path)!r}))
assert "cryptography" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
