"""Small real cases that a reader can get wrong without a word, against their right values."""

import json
import re

import numpy as np

from carrywise.data.readers.files import read_market


def test_every_case(cli, test_data):
    cases = json.loads((test_data / "inputs/expected.json").read_text())
    assert [
        name for name in cases if not _holds(cli, test_data / "inputs" / name, cases[name])
    ] == []


def _holds(cli, folder, case):
    source = folder / case.get("path", "")
    outcome = cli("inspect", source, *case.get("flags", []), "--json")
    if outcome.status:
        may_refuse = outcome.status == 2 and "must_name" in case
        return may_refuse and re.search(case["must_name"], outcome.err)
    facts = json.loads(outcome.out)
    warnings = " ".join(each["message"] for each in facts["findings"] if each["warning"])
    checks = [not case.get("must_refuse"), re.search(case.get("must_name", ""), warnings)]
    checks += [abs(facts[key] - value) <= 2e-8 for key, value in case.get("right", {}).items()]
    checks += [abs(facts[key] / value - 1) <= 0.03 for key, value in case.get("about", {}).items()]
    if volume := case.get("mean_perp_volume"):
        checks.append(abs(np.mean(read_market(source).perp_volume) / volume - 1) <= 0.02)
    return all(checks)
