import csv
import io

import pytest

from manifold_eikonal.cli._main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pairs.csv").write_text("name,p0,p1,q0,q1\nfirst,0,0,1,1\nsecond,-3,0,0,0\n")
    (tmp_path / "points.csv").write_text("x,y,mass\n-2,0,1\n-2,1,1\n2,0,2\n2,1,4\n")

    def command(*words):
        main(list(map(str, words)))
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))

    return command


@pytest.fixture
def refusal(run, capsys):
    """What a command says as it ends with status 2."""

    def refused(*words):
        with pytest.raises(SystemExit) as end:
            run(*words)
        assert end.value.code == 2
        return capsys.readouterr().err

    return refused
