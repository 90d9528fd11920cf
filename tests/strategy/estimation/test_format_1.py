"""Version 0.1.0 wrote `format_1/`, with `calibrate synthetic --end 2020-01-21 --staking 0.02`."""

import json
from pathlib import Path

import pytest

from carrywise import Calibration, Model, solve

FOLDER = Path(__file__).parent / "format_1"


def test_its_calibration_opens_whole(tmp_path):
    saved = Calibration.load(FOLDER).save(tmp_path / "again.json")
    assert json.loads(saved.read_text()) == json.loads((FOLDER / "calibration.json").read_text())


def test_its_files_give_the_model_and_the_policy_that_they_gave_then(tmp_path):
    model = Model.load(FOLDER)
    for other in (Model.load(FOLDER / "calibration.json"), Calibration.load(FOLDER).model()):
        assert other.to_dict() == model.to_dict()
    assert solve(model).stationary.gamma_0 == pytest.approx(-4.453886326120058, rel=1e-12)
    assert model.save(tmp_path / "model.toml").read_text() in (FOLDER / "model.toml").read_text()
