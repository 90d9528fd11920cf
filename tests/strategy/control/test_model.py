import pytest

from carrywise.errors import InputError
from carrywise.strategy.control.model import Model


def test_legs_add_up_and_risk_aversion_sets_phi():
    model = Model(mu_1=0.2, mu_2=0.05, lambda_1=0.03, lambda_2=0.04, c=0.2, eta=50)
    assert (model.mu, model.lambda_, model.phi) == pytest.approx((0.25, 0.07, 1.0))
    assert Model(mu_2=0.05).mu == 0.05


def test_replace_keeps_totals_and_parts_in_step():
    model = Model(mu_1=0.2, mu_2=0.1, eta=100, **{"lambda": 0.3})
    assert model.replace(c=0.2).phi == pytest.approx(2.0)
    assert model.replace(mu_2=0.4).mu == pytest.approx(0.6)
    assert model.replace(mu=0.0).mu == 0.0
    assert model.replace(lambda_1=0.7).lambda_ == 0.7
    assert model.replace(**{"lambda": 0.9}).lambda_ == 0.9
    assert Model(**model.model_dump()).replace(c=0.2).phi == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"kapa": 1}, "Did you mean 'kappa'"),
        ({"lambda": 0}, "lambda is 0"),
        ({"kappa": -1}, "revert"),
        ({"m": float("nan")}, "finite"),
        ({"mu": 1, "mu_1": 0.2}, "one or the other"),
        ({"phi": 1, "eta": 3}, "one or the other"),
        ({"c": 0, "eta": 3}, "phi above 0"),
        ({"lambda_1": 0, "lambda_2": 0}, "lambda above 0"),
        ({"mu_1": -0.1, "mu_2": 0.3}, "mu_1"),
    ],
)
def test_bad_parameters_are_named(values, words):
    with pytest.raises(InputError, match=words):
        Model(**values)


def test_a_partial_model_lists_what_it_took_from_the_example():
    given = Model().to_dict()
    del given["rho_finite"], given["mu"], given["q"]
    assert Model(**given, mu_1=0.1).warnings() == [
        "Not given, so taken from the paper's example: q = 4."
    ]
    assert Model(**given, mu=0.1, q=1).warnings() == Model().warnings() == []


def test_a_saved_model_comes_back_exactly(tmp_path):
    model = Model(kappa=1000 / 3, lambda_1=1e-6 / 7, m=-5e-5)
    loaded = Model.load(model.save(tmp_path / "model.toml", ["a name\nkappa = 1"]))
    assert loaded.to_dict() == model.to_dict() == Model.load(tmp_path).to_dict()


@pytest.mark.parametrize(
    ("text", "words"),
    [("format_version = 2\nq = 1", "Upgrade"), ("", "sets nothing"), ("q = 'x'", "model.toml")],
)
def test_unreadable_files_are_refused(tmp_path, text, words):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        Model.load(tmp_path / "model.toml")
