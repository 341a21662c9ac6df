"""Whatever the first release offered keeps working."""

import json
import runpy

import pytest

from tests.support import ROOT


@pytest.mark.filterwarnings("ignore:not converged")
def test_every_name_argument_and_flag_of_the_release_is_used_and_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(ROOT / "scripts/released_interface.py"))
    script["use_everything"]()
    assert list(script["faults"](json.loads(script["RECORD"].read_text()))) == []
    assert list(script["faults"]({"flags of info": ["--never"]})) == [
        "flags of info: no longer has --never",
        "flags of info: this script does not use --never",
    ]
