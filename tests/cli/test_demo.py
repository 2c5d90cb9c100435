import pytest

from optkit._cli import demo, main


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(demo, "ROWS", 600)
    monkeypatch.setattr(demo, "ITERATIONS", 8)


def test_the_demo_says_its_data_is_generated_and_reports_every_method(capsys, monkeypatch):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    table = {line.split()[0]: line.split()[1:] for line in output.splitlines()[-len(demo.METHODS) :]}
    assert "generated data" in output
    assert list(table) == list(demo.METHODS)
    assert float(table["cgvr"][2]) < 1e-6 < float(table["gd"][2])


def test_ctrl_c_ends_the_demo(capsys, monkeypatch):
    def interrupt(objective, x):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(demo.LinearObjective, "value_and_gradient", interrupt)
    assert main(["demo"]) == 130
    assert "passes" not in capsys.readouterr().out
