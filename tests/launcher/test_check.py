import pytest

from tests.support.processes import free_port, run


@pytest.mark.slow
def test_the_files_that_a_config_names_are_tried_only_on_request(lab):
    source = {"kind": "combined", "parts": [{"kind": "file", "path": "flows.csv"}]}
    paths = {"history": {"path": "log/h"}, "status_socket": "new/a.sock"}
    config = lab.config("a", free_port(), source=source, **paths)
    assert run("check", config).returncode == 0  # as on a workstation, which has none of them
    said = run("check", "--files", config).stderr
    assert "flows.csv: cannot be read" in said and "log/h: cannot be written" in said
    lab.write("flows.csv", "")
    (lab.folder / "log").mkdir()
    assert run("check", "--files", config).returncode == 0
