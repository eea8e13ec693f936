import sys
from pathlib import Path

import numpy as np
import pytest

from gekf_jax.scratch import empty_rows, row_blocks, scratch_in


def resident_megabytes():
    line = next(x for x in Path("/proc/self/status").read_text().splitlines() if "VmRSS" in x)
    return int(line.split()[1]) / 1000


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the memory in use from /proc")
def test_rows_on_disk_keep_their_values_and_take_no_memory(tmp_path):
    before = resident_megabytes()
    with scratch_in(tmp_path):
        rows = empty_rows(1_000_003, 10)
    for block in row_blocks(len(rows) - 1):
        rows[block] = np.arange(block.start, block.stop)[:, None]
    assert resident_megabytes() - before < 20
    assert rows[:-1].sum() == 10 * sum(range(len(rows) - 1)) and np.isnan(rows[-1]).all()
    assert resident_megabytes() - before > 60
    assert list(tmp_path.iterdir()) == []
