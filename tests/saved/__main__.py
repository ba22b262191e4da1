import json
import warnings
from pathlib import Path

import spillover as sp
from spillover.inference.results.storage import FORMAT_VERSION
from tests.saved import FRAME, readings


def fits():
    """Of what this version adds. The earlier folders hold the rest."""
    rows = FRAME[:16]
    study = sp.counterfactual(sp.SyntheticControl(samples=100), rows, treated=["01"], at=rows.index[13], seed=1)
    yield "synthetic-control", study.fit


warnings.simplefilter("ignore", sp.StatisticalWarning)
folder, expected = Path(__file__).with_name(f"format-{FORMAT_VERSION}"), {}
folder.mkdir()
for name, fit in fits():
    fit.save(folder / f"{name}.nc")
    expected[name] = {"model": type(fit.model).__name__, "readings": readings(fit)}
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")
