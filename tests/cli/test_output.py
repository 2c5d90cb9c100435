import errno
import os
import signal
import sys

import pytest

from optkit._cli.output import Output

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def pieces():
        yield "half"
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(OSError, match=r"cannot write .*out: No space"):
        Output(str(path), []).write(pieces())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    (tmp_path / "data").write_text("data")
    link(tmp_path / "data", tmp_path / "alias")
    with pytest.raises(ValueError, match="would overwrite"):
        Output(str(tmp_path / "alias"), [str(tmp_path / "data")])


@posix
def test_replacing_a_file_keeps_its_mode_and_the_link_to_it(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to("real")
    Output(str(tmp_path / "link"), []).write(["new"])
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@posix
def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        Output(str(tmp_path / "pipe"), []).write(["text"])
        assert reader.read() == "text"


@posix
@pytest.mark.parametrize("unnamed", [True, False])
def test_a_write_that_is_terminated_leaves_no_temporary_file(tmp_path, monkeypatch, unnamed):
    def pieces():
        yield "half"
        signal.raise_signal(signal.SIGTERM)

    if not unnamed:
        monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(SystemExit, match="143"):
        Output(str(tmp_path / "out"), []).write(pieces())
    assert not os.listdir(tmp_path)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(sys.platform != "linux", reason="needs files without a name")
def test_an_unfinished_file_has_no_name_that_a_kill_could_leave_behind(tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_WRONLY))
    except OSError:
        pytest.skip("this file system has no files without a name")
    Output(str(tmp_path / "out"), []).write(str(os.listdir(tmp_path)) for _ in range(2))
    assert (tmp_path / "out").read_text() == "[][]"
