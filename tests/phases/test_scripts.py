"""Reading scripts as they are published, and keeping a stranger's script to being data."""

import os
import sys

import numpy as np
import pytest
from dss import DSS, DSSException
from numpy.testing import assert_allclose

import ldfjax
from ldfjax import InputError, InputWarning
from ldfjax.io import limits
from ldfjax.io.opendss import engine, vocabulary
from ldfjax.io.opendss.script import Script
from tests.phases.scripts import PLAIN, loaded, written

SECRET = "hunter2"


def commands(folder, *lines):
    script = Script(written(folder, *lines, base=None), [])
    return [command.text for command in script.commands]


def test_the_vocabulary_is_the_engines():
    own = DSS.NewContext()
    words = own.Executive
    assert [words.Command(i + 1).lower() for i in range(words.NumCommands)] == vocabulary.COMMANDS
    assert [words.Option(i + 1).lower() for i in range(words.NumOptions)] == vocabulary.OPTIONS
    known = {*vocabulary.PROPERTIES, *vocabulary.PASSED_OVER, *vocabulary.UNMODELLED}
    assert {kind.lower() for kind in own.Classes} == known
    own.Text.Command = "new circuit.empty"
    for kind, names in vocabulary.PROPERTIES.items():
        try:
            own.Text.Command = f"new {kind}.bare"
        except DSSException as error:  # a control needs an element, but is made all the same
            assert kind.endswith("control") or kind in vocabulary.PROTECTION, error
        own.ActiveCircuit.SetActiveClass(kind)
        own.ActiveClass.Name = "bare"
        assert [x.lower() for x in own.ActiveCircuit.ActiveDSSElement.AllPropertyNames] == names


def test_a_script_as_published_on_windows(tmp_path):
    head, _, rest = PLAIN.read_text().partition("New Line.l1")
    lines, _, loads = f"New Line.l1{rest}".partition("New Load.ma")
    (tmp_path / "Model Data").mkdir()
    (tmp_path / "Model Data" / "LINES.txt").write_text(lines + "redirect ..\\loads", "utf-16")
    loads = f"New Load.ma{loads}".replace("kw=600", "kW=(@half 2 *)".replace("(@half 2 *)", "@all"))
    (tmp_path / "Loads.dss").write_bytes(
        f"! 20 °C\n{loads}".replace("\n", "\0\r\n").encode("cp1252")
    )
    (tmp_path / "xy.csv").write_text("Bus,x,y\nSUB, 1, 2 // the source\nend 3\t4\n")
    script = written(
        tmp_path,
        head,
        "/* New Load.gone bus1=end",
        "   kw=9000 */",
        "var @all=(300 2 *)",
        'Redirect "C:\\Users\\Someone\\feeder\\model data\\lines.TXT"',
        "New object=EnergyMeter.m Line.l1 1",
        "~ action=save",
        "New Storage.idle bus1=end enabled=no",
        "Load.sb.kw=1 ! a comment",
        "~kw=250 kvar=80",
        "Buscoords XY.csv",
        "Buscoords lost.csv",
        "Solve mode=yearly number=8760",
        base=None,
    )
    with pytest.warns(InputWarning, match="names a file of coordinates that is not there"):
        feeder = ldfjax.load(script)
    assert feeder.node_ids == loaded(PLAIN).node_ids
    for name, value in loaded(PLAIN).numbers().items():
        assert_allclose(getattr(feeder, name), value, err_msg=name)
    assert_allclose(feeder.wiring.buses.y, [2, np.nan, 4, np.nan])


def test_a_script_writes_nothing_and_starts_nothing(tmp_path, monkeypatch):
    """These lines ask OpenDSS to write files, start programs and change the directory."""
    (editor := tmp_path / "editor.sh").write_text(f"#!/bin/sh\ntouch {tmp_path}/started\n")
    editor.chmod(0o755)
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "empty.dss").touch()
    script = written(
        tmp_path,
        f"Set editor={editor} datapath={tmp_path} tracecontrol=yes recorder=yes log=yes",
        f"Set querylog=yes DemandInterval=yes casename={tmp_path}/case",
        f"DOScmd {editor}",
        "New Generator.g bus1=end kv=12.47 kw=1 deb=yes",
        "New Generator.h bus1=end kv=12.47 kw=1 dutystart=0 yes",
        "New Loadshape.s npts=2 mult=[1 2] act=dblsave",
        "BatchEdit Loadshape..* dblfile=ones.bin sngsave",
        "New Monitor.m line.l1 action=save",
        *("Solve", "Show voltages", "ex voltages", f"Save circuit dir={tmp_path}/saved", "Dump"),
        *("Plot profile", "Fileedit master.dss", "Distribute", "Alignfile master.dss"),
        "Compile inner/empty.dss",
    )
    np.ones(2).tofile(tmp_path / "ones.bin")
    (tmp_path / "dss.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", str(tmp_path), *sys.path])
    before = sorted(tmp_path.rglob("*"))
    assert ldfjax.load("master.dss").gen_ids == ("source", "g", "h")
    assert sorted(tmp_path.rglob("*")) == before and os.getcwd() == str(tmp_path)
    passed = " ".join(command.text for command in Script(script, []).commands)
    assert not any(word in passed for word in ("debug", "save", "file", str(tmp_path)))


@pytest.mark.parametrize(
    "words", ["UserModel=evil.so", "us=evil.so", "d=1 evil.so", "shaftm=evil.so"]
)
def test_no_library_is_named_to_opendss(tmp_path, words):
    script = Script(written(tmp_path, "New Generator.g", f"~ {words}"), [])
    assert not any("evil" in command.text for command in script.commands)
    if "shaft" not in words:  # that one acts only in dynamics
        with pytest.raises(InputError, match=r"library.*generator.g.*ignore=\['usermodel'\]"):
            script.unmodelled().refuse(())


def test_a_value_cannot_smuggle_a_property(tmp_path):
    lines = "var @name=[g' debugtrace]", "New Generator.@name", "New Load.x", "~ 3 'a\" b' kv=@name"
    assert commands(tmp_path, *lines)[1:] == [
        'new "load.x"',
        "edit \"load.x\" phases=3 bus1='a\" b' kv=[g' debugtrace]",
    ]
    for line in ("New 'Load.x\" usermodel=y'", "New Line.x wires=[kw=1]", "New Load.x kw=1\x0bd=1"):
        with pytest.raises(InputError, match="Line 1"):
            commands(tmp_path, line)


@pytest.mark.parametrize(
    "content",
    [
        f"{SECRET}:x:0:0",
        f"key={SECRET}",
        f"a.b.{SECRET}=1",
        f"new {SECRET}",
        f"edit {SECRET}.x",
        f"~ {SECRET}",
    ],
)
@pytest.mark.parametrize(
    "line",
    [
        "Redirect private",
        "New Loadshape.s mult=(file=private)",
        "New Loadshape.s csv=private",
        "New XYcurve.s 2 [1 2 3 4] [1 2] [1 2] private",
    ],
)
def test_no_message_echoes_another_kind_of_file(tmp_path, line, content):
    (tmp_path / "private").write_text(content)
    with pytest.raises(InputError, match="private") as error:
        commands(tmp_path, line)
    assert SECRET not in str(error.value)


def test_nor_does_opendss_when_such_a_file_looks_like_properties(tmp_path):
    (tmp_path / "private").write_text(f"model={SECRET}")
    with pytest.raises(InputError, match="Line 1 of private") as error:
        ldfjax.load(written(tmp_path, "New Load.x", "Redirect private"))
    assert SECRET not in str(error.value)


def test_variables_in_arrays_and_empty_cells_in_files(tmp_path):
    (tmp_path / "gaps.csv").write_text("1,,3\n\n4, 5 ,6,\n")
    lines = (
        "var @low=0.4",
        "New XfmrCode.t kvs=[11 @low]",
        "New Loadshape.s mult=(file=gaps.csv col=3)",
    )
    assert commands(tmp_path, *lines) == [
        'new "xfmrcode.t" kvs="11 0.4"',
        'new "loadshape.s" npts=2 mult=[3.0 6.0]',
    ]


def test_endless_reading_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="go round in a circle"):
        commands(tmp_path, "Redirect master.dss")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="There is no file 'pipe'"):
        commands(tmp_path, "Redirect pipe")
    for level in range(30):
        (tmp_path / f"{level}.dss").write_text(f"Redirect {level + 1}.dss\n" * 2)
    (tmp_path / "30.dss").touch()
    monkeypatch.setattr(limits, "FILE_BYTES", 2**14)
    with pytest.raises(InputError, match="more than the limit"):
        commands(tmp_path, "Redirect 0.dss")


@pytest.mark.parametrize(
    ("worker", "message"),
    [("import time; time.sleep(60)", "did not finish"), ("import os; os._exit(139)", "crashed")],
)
def test_a_parser_that_hangs_or_crashes(tmp_path, monkeypatch, worker, message):
    (tmp_path / "worker.py").write_text(worker)
    monkeypatch.setattr(engine, "_WORKER", tmp_path / "worker.py")
    monkeypatch.setattr(engine, "PATIENCE", 0.2 if "sleep" in worker else 60)
    with pytest.raises(InputError, match=f"OpenDSS {message}"):
        ldfjax.load(PLAIN)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Line.x linecode=none", r"Line 18: OpenDSS refuses this: .*none"),
        ("New Line.x colour=red", "Line 18: A line has no property 'colour'"),
        ("Set basefrequency=50", "The source runs at 60 Hz and the circuit at 50"),
        ("Load.ma.model=8", "load.ma is of model 8, but has no ZIPV"),
        ("Redirect lost.dss", "Line 18: There is no file 'lost.dss'"),
        ("Vsource.source.z2=[1 5]", "different impedances to the positive and the negative"),
    ],
)
def test_faults_are_named(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        ldfjax.load(written(tmp_path, line))


def test_what_is_not_modelled_is_refused_until_it_is_ignored(tmp_path):
    script = written(
        tmp_path,
        "New Storage.battery bus1=end",
        "New InvControl.curve",
        "Reduce",
        "Set year=3",
        "New Vsource.second bus1=end basekv=12.47",
        "Load.ma.model=6",
        "New Generator.held bus1=end kv=12.47 model=3",
        "New Capacitor.c bus1=end kv=12.47",
        "New CapControl.clock capacitor=c element=line.l2 type=time",
    )
    names = [
        "storage",
        "invcontrol",
        "reduce",
        "year",
        "vsource",
        "load_model",
        "generator_model",
        "capcontrol",
    ]
    with pytest.raises(InputError, match=f"storage.battery.*--ignore {','.join(names)}"):
        ldfjax.load(script)
    assert ldfjax.load(script, ignore=names).gen_ids == ("source", "held")
