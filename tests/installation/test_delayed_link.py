import os
import sys

import pytest
from processes import BIN, ROOT, execute
from support import require_tools


@pytest.mark.slow
def test_overlap_runs_across_the_link_which_leaves_nothing_behind():
    require_tools("ip", "vde_switch", "wirefilter", root=True)
    traces = [["ip", "netns"], ["ip", "-brief", "link"], ["pgrep", "wirefilter|vde_switch"]]
    before = [execute(command).stdout for command in traces]
    overlap = [sys.executable, ROOT / "drivers" / "overlap.py", "--matrix", "poisson2d:40", "--steps", 3]
    finished = execute([ROOT / "drivers" / "delayed_link.sh", 1, 2, *overlap], PATH=f"{BIN}:{os.environ['PATH']}")
    assert finished.returncode == 0, finished.stderr
    assert "on 2 ranks" in finished.stdout and "gvcg, no polling" in finished.stdout
    assert [execute(command).stdout for command in traces] == before
