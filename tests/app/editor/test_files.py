"""The model file: nothing in it is lost, nothing is overwritten unasked, and nothing outside the folder is touched."""

import random
import re
from contextlib import suppress

import pytest

import ecmblocks
from ecmblocks import EcmError
from ecmblocks.diagrams.files.loading import from_toml
from ecmblocks.editor.document import NeedsConsent

BY_HAND = """\
# Cell 7, as Müller's lab sent it
series = true

[blocks]  # in order
# from the data sheet
counter = { type = "CoulombCounter", capacity = 5 }
ocv = { type = "OCV", voltage = { soc = [0, 1], values = [3, 4.2] } }
r0 = { type = "Resistor", r = 2e-2 }   # at 1 kHz
rc1 = { type = "RCPair", r = 1e-2, tau = 30 }  # a guess
# the end
"""
STYLES = {
    "by hand": BY_HAND,
    "dotted": '# one\nextends = "ecm"  # two\nblocks.w = { type = "Warburg" }  # three\nblocks.rc1.tau = 5\n',
    "variant": 'extends = "ecmh"  # one\ndescription = """a # is\nno comment here"""\n[blocks.r0]  # two\nr = 0.03\n',
    "saved": "".join(
        f"# over {k}\n{line}  # by {k}\n"
        for k, line in enumerate(ecmblocks.load("ecm").to_toml().split("\n"))
    ),
}


def set_r0(session, ohms):
    return session.edit([], "set_parameter", {"node": "r0", "key": "r", "form": {"value": str(ohms)}})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_saving_changes_only_what_was_edited(start, folder, encoding, line_end):
    raw = BY_HAND.replace("\n", line_end).encode(encoding)
    session = start(text=raw)
    session.save([], "cell.toml")
    assert (folder / "cell.toml").read_bytes() == raw
    set_r0(session, 0.03)
    session.save([], "cell.toml")
    assert (folder / "cell.toml").read_bytes() == raw.decode(encoding).replace("2e-2", "0.03").encode(
        encoding
    )


def test_comments_in_another_code_page_survive_an_edit(start, folder):
    raw = 'extends = "rint"  # 電池の、テスト\nblocks.r0.r = 0.02\n'.encode("cp932")
    session = start(text=raw)
    set_r0(session, 0.03)
    session.save([], "cell.toml")
    assert (folder / "cell.toml").read_bytes() == raw.replace(b"0.02", b"0.03")


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("seed", range(3))
def test_random_edits_give_the_model_that_python_gives_and_keep_every_comment(start, style, seed):
    chance, session, expected = random.Random(seed), start(text=STYLES[style]), from_toml(STYLES[style])
    for step in range(8):
        name = chance.choice(
            [name for name in expected.declared().blocks if name not in ("ocv", "counter")] or [None]
        )
        action = chance.choice(["add", "delete", "set", "move", "wire"]) if name else "add"
        if action == "add":
            [added] = session.edit([], "add", {"kind": "Warburg", "at": [step, 0]})["selected"]
            expected.add(added, ecmblocks.blocks.Warburg())
        elif action == "delete":
            session.edit([], "delete", {"nodes": [name]})
            expected.remove(name)
        elif action == "move":
            session.edit([], "move", {"points": {name: [100 * step, 50]}})
        elif action == "wire" and f"{name}.current" in expected.graph:
            with suppress(EcmError):
                expected.connect("current", f"{name}.current")
                session.edit([], "connect", {"source": "current", "target": f"{name}.current"})
        elif f"{name}.r" in expected:
            session.edit([], "set_parameter", {"node": name, "key": "r", "form": {"value": f"{step} m"}})
            expected = expected.with_values({f"{name}.r": step / 1000})
        text = session.view([])["text"]
        found = from_toml(text)
        assert {k: repr(v) for k, v in found.parameters().items()} == {
            k: repr(v) for k, v in expected.parameters().items()
        }
        assert found.declared().wires == expected.declared().wires
        assert re.findall("#.*", text) == re.findall("#.*", STYLES[style])
        assert ("extends" in text) == ("extends" in STYLES[style])


def test_a_variant_is_written_out_when_it_loses_an_inherited_wire(start, folder):
    base = 'extends = "rint"\nwires = ["current -> r0.current"]\n'
    (folder / "base.toml").write_text(base)
    session = start(text='extends = "base.toml"  # mine\n')
    view = session.edit([], "delete", {"wires": ["r0.current"]})
    assert from_toml(view["text"]).declared().wires == {}
    assert "# mine" in view["text"]
    assert "written out" in view["note"]
    assert (folder / "base.toml").read_text() == base


def test_saving_elsewhere_keeps_the_model_although_its_base_is_not_there(start, folder):
    (folder / "base.toml").write_text('extends = "ecm"\nblocks.r0.r = 0.07\n')
    (folder / "other").mkdir()
    (folder / "other" / "base.toml").write_text('extends = "rint"\n')
    start(text='extends = "base.toml"\n').save([], "other/copy")
    assert repr(ecmblocks.load(folder / "other/copy.toml").parameters()) == repr(
        ecmblocks.load(folder / "cell.toml").parameters()
    )


@pytest.mark.filterwarnings("ignore:There is no slow test")
def test_positions_are_no_part_of_a_model_but_survive_other_commands(start, folder):
    session = start("ecm")
    session.edit([], "move", {"points": {"r0": [700, 10]}})
    session.save([], "drawn.toml")
    drawn = ecmblocks.load(folder / "drawn.toml")
    assert drawn == ecmblocks.load("ecm")
    pulse = ecmblocks.simulate(drawn, protocol="Rest for 10 s; Discharge at 3 A for 1 min; Rest for 5 min")
    assert from_toml(ecmblocks.fit(drawn, pulse, method="linear").to_toml()).positions["r0"] == [700, 10]
    assert "[positions]" not in session.edit([], "tidy", {})["text"]
    with pytest.raises(ecmblocks.ModelError, match="positions: 'r0' must be two numbers"):
        from_toml('extends = "ecm"\npositions = { r0 = [1, nan] }')


def test_undo_and_redo_walk_the_exact_texts(start):
    session = start(text=BY_HAND)
    texts = [BY_HAND, set_r0(session, 0.03)["text"], session.edit([], "delete", {"nodes": ["rc1"]})["text"]]
    assert [session.undo([])["text"] for _ in range(3)] == [texts[1], texts[0], texts[0]]
    assert not session.view([])["changed"]
    assert session.redo([])["text"] == texts[1]
    assert not set_r0(session, 0.05)["can_redo"]


def test_a_file_that_changed_on_disk_is_not_overwritten_unasked(start, folder):
    session, theirs = start(text=BY_HAND), BY_HAND.replace("tau = 30", "tau = 31")
    set_r0(session, 0.03)
    (folder / "cell.toml").write_text(theirs, "utf-8")
    for each in (session, start("cell.toml")):  # nor after a restart, which recovers the edits
        with pytest.raises(NeedsConsent, match="changed on disk"):
            each.save([], "cell.toml")
    assert (folder / "cell.toml").read_text("utf-8") == theirs
    assert session.revert([])["text"] == theirs
    session.undo([])
    session.save([], "cell.toml")
    assert ecmblocks.load(folder / "cell.toml")["r0.r"] == 0.03
    with pytest.raises(NeedsConsent, match="already a file"):
        start("rint").save([], "cell.toml")


def test_a_new_model_never_takes_the_place_of_a_file_or_of_unsaved_edits(start, folder):
    (folder / "untitled.toml").write_text(BY_HAND)
    session = start()
    session.edit([], "add", {"kind": "OCV"})
    assert session.new("series")["file"] == "untitled-3.toml"
    assert session.files()["unsaved"] == ["untitled-2.toml"]
    view = start().view([])
    assert (view["file"], "are back" in view["note"], "OCV" in view["text"]) == (
        "untitled-2.toml",
        True,
        True,
    )


def with_r0(session, ohms):
    return session.edit([], "set_parameter", {"node": "r0", "key": "r", "form": {"value": str(ohms)}})


def test_save_as_asks_before_it_replaces_another_models_unsaved_edits(start):
    session = start("ecmh")
    with_r0(session, 0.077)
    session.new("rint")
    with pytest.raises(NeedsConsent, match=r"ecmh\.toml has unsaved edits"):
        session.save([], "ecmh")
    assert "0.077" in start("ecmh").view([])["text"]
    session.save([], "ecmh", overwrite=True)
    assert not session.files()["unsaved"] and "rc1" not in start("ecmh.toml").view([])["text"]


def test_two_editors_in_one_folder_keep_both_their_edits(start):
    first = start(text='extends = "ecm"\n')
    second = start("cell.toml")
    with_r0(first, 0.011)
    assert "kept apart, as cell-2.toml" in with_r0(second, 0.022)["note"]
    with_r0(first, 0.033)
    with_r0(second, 0.044)
    assert sorted(first.files()["unsaved"]) == ["cell-2.toml", "cell.toml"]
    assert "0.033" in start("cell.toml").view([])["text"] and "0.044" in start("cell-2.toml").view([])["text"]
    second.save([], "cell")
    assert first.files()["unsaved"] == ["cell.toml"] and "0.033" in start("cell.toml").view([])["text"]


def test_revert_asks_before_it_discards_a_model_that_was_never_saved(start):
    session = start("ecmh")
    with_r0(session, 0.077)
    with pytest.raises(NeedsConsent, match="discards all"):
        session.revert([])
    assert "0.077" in session.view([])["text"] and "0.077" not in session.revert([], overwrite=True)["text"]


def test_a_failed_save_leaves_the_file_whole(start, folder, monkeypatch):
    session = start(text=BY_HAND)
    set_r0(session, 0.03)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(EcmError, match="No space"):
        session.save([], "cell.toml")
    assert (folder / "cell.toml").read_text("utf-8") == BY_HAND
    assert session.view([])["changed"]


def test_no_model_is_read_or_written_outside_the_folder(start, folder):
    outside = folder.parent / "outside.toml"
    outside.write_text('extends = "rint"\n')
    (folder.parent / "cells.csv").write_text("r0.r\n0.01\n0.02\n")
    (folder / "link.toml").symlink_to(outside)
    (folder / "up").symlink_to(folder.parent)
    (folder / "inner.toml").write_text('extends = "../outside.toml"\n')
    session = start("ecm")
    session.edit([], "add", {"kind": "PowerDrive"})
    earlier = session.view([])["text"]
    attempts = [
        lambda: session.rewrite([], 'pack = { cell = "rint", series = 2, table = "../cells.csv" }', earlier),
        lambda: session.open("inner.toml"),
    ]
    for name in ("../outside.toml", str(outside), "link.toml", "up/outside.toml"):
        attempts += [
            lambda name=name: session.open(name),
            lambda name=name: start(name),
            lambda name=name: session.save([], name, overwrite=True),
            lambda name=name: session.rewrite([], f"extends = '{name}'", earlier),
            lambda name=name: session.edit(
                [], "set_option", {"node": "power_drive", "key": "cell", "text": name}
            ),
        ]
    for attempt in attempts:
        with pytest.raises(EcmError, match="is outside"):
            attempt()
    assert outside.read_text() == 'extends = "rint"\n'
    assert session.files()["models"] == ["inner.toml"]


def test_a_block_among_dotted_keys_can_be_renamed(start):
    view = start(text=STYLES["dotted"]).edit([], "rename", {"node": "w", "name": "diffusion"})
    assert "diffusion.tau" in from_toml(view["text"])
    assert "extends" in view["text"]


def test_renaming_a_wired_block_leaves_the_rest_as_it_was_written(start):
    text = """inputs = { i = "A" }
wires = ["i -> first.current", "i -> second.current"]
[blocks]
first = { extends = "rint" }
second = { extends = "ecm" }
"""
    renamed = start(text=text).edit([], "rename", {"node": "first", "name": "one"})["text"]
    assert renamed.endswith('[blocks]\none = { extends = "rint" }\nsecond = { extends = "ecm" }\n')
    assert from_toml(renamed).declared().wires == {"one.current": "i", "second.current": "i"}


def test_a_page_that_shows_another_model_can_change_and_save_nothing(start):
    session = start(text=BY_HAND)
    shown = session.view([])
    session.check_revision(shown["revision"])
    assert not session.poll([], shown)
    session.new("rint")  # in another tab
    with pytest.raises(EcmError, match="another tab"):
        session.check_revision(shown["revision"])
    assert session.poll([], shown)["file"] == "rint.toml"


def test_changes_on_disk_are_followed_in_the_file_and_in_its_base(start, folder):
    (folder / "base.toml").write_text('extends = "rint"\n')
    session = start(text='extends = "base.toml"\n')
    (folder / "cell.toml").write_text('extends = "base.toml"  # theirs\n')
    shown = session.poll([], session.view([]) | {"differs_on_disk": False})
    assert ("# theirs" in shown["text"], shown["changed"]) == (True, False)
    (folder / "base.toml").write_text("extends = ")
    assert "base.toml" in session.poll([], shown)["fault"]
    with pytest.raises(EcmError, match=r"base\.toml"):
        set_r0(session, 0.03)
    (folder / "base.toml").write_text('extends = "ecm"\n')
    assert "rc2" in [node["id"] for node in session.poll([], shown)["scene"]["nodes"]]
    assert "extends" in set_r0(session, 0.03)["text"]


def test_comments_follow_their_blocks_into_a_subsystem(start):
    lines = start(text=BY_HAND).edit([], "add", {"kind": "PowerDrive"})["text"].splitlines()
    commented = {line.partition("#")[2]: line for line in lines if "#" in line}
    assert ".r0]" in commented[" at 1 kHz"]
    assert ".rc1]" in commented[" a guess"]
    assert ".counter]" in lines[lines.index("# from the data sheet") + 1]


def test_a_comment_stays_with_a_number_that_becomes_a_table(start):
    session = start(text='extends = "ecm"\n[blocks.r0]\nr = 0.03  # ohmic\n[blocks.rc1]\nr = 0.01  # fast\n')
    form = {"value": "0.03", "shape": ["soc"]}
    text = session.edit([], "set_parameter", {"node": "r0", "key": "r", "form": form})["text"]
    assert "[blocks.r0.r]  # ohmic" in text
    assert "r = 0.01  # fast" in text
