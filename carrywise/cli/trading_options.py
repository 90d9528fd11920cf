"""The flags of every command that trades: the account's, and the strategies'."""

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

import typer

from carrywise.cli.market_options import MarketOptions
from carrywise.cli.numbers import fraction, money
from carrywise.errors import InputError

if TYPE_CHECKING:
    from carrywise.strategy.account import Account
    from carrywise.strategy.policies.base import Strategy


def _flag(metavar: str, text: str, default: str = "") -> Any:
    return typer.Option(
        metavar=metavar,
        help=f"{text} Default: {default}." if default else text,
        parser={"FRACTION": fraction, "RATE": fraction, "MONEY": money}.get(metavar),
        rich_help_panel="Account",
    )


@dataclass(frozen=True)
class AccountOptions:
    """The account's flags. None leaves a setting to `Account`."""

    capital: Annotated[float | None, _flag("MONEY", "Starting equity.", "1000000")] = None
    leverage: Annotated[
        float | None, _flag("L", "The perp's notional over its margin, at most.", "3")
    ] = None
    spot_fee: Annotated[
        float | None, _flag("FRACTION", "Fee on the spot leg.", "the venue's, or 0.001")
    ] = None
    perp_fee: Annotated[
        float | None, _flag("FRACTION", "Fee on the perp leg.", "the venue's, or 0.0005")
    ] = None
    staking: Annotated[
        str | None,
        _flag("RATE|FILE", "Staking yield a year.", "0.03 if the coin is known to be ETH, else 0"),
    ] = None
    cash_rate: Annotated[
        float | None, _flag("RATE", "Earned a year on capital that is not tied up.", "0.04")
    ] = None
    delay: Annotated[int | None, _flag("BARS", "From a decision to its fill.", "1")] = None
    impact: Annotated[
        str | None,
        _flag(
            "TEXT",
            "estimate; low or high, the ends of its range; none; or spot_lambda=X,perp_lambda=X "
            "(bp for a million an hour) with spot_mu=X,perp_mu=X (bp of basis for a million).",
            "estimate",
        ),
    ] = None
    depth: Annotated[
        str | None, _flag("FILE", "Coins resting within 1% of the mid, to estimate impact.")
    ] = None
    peg: Annotated[
        str | None, _flag("FILE", "The staked token's price: in coins, or with --peg-reference.")
    ] = None
    peg_reference: Annotated[str | None, _flag("FILE", "The coin's price, to divide --peg by.")] = (
        None
    )
    maintenance_margin: Annotated[
        float | None, _flag("FRACTION", "The short is liquidated below this margin.", "0.01")
    ] = None
    liquidation_fee: Annotated[
        float | None, _flag("FRACTION", "Charged on a liquidated notional.", "0.0125")
    ] = None

    def build(self, market: MarketOptions) -> "Account":
        """The account. Its files are read with the market's hints."""
        from carrywise.strategy.account import Account, as_rate

        given = {key: value for key, value in asdict(self).items() if value is not None}
        reference = given.pop("peg_reference", None)
        if self.peg is not None:
            given["peg"] = market.read_side("peg", self.peg, reference)
        elif reference is not None:
            raise InputError("--peg-reference divides the prices in --peg. Give --peg too.")
        if self.depth is not None:
            given["depth"] = market.read_side("depth", self.depth)
        if self.staking is not None and as_rate(self.staking) is None:
            given["staking"] = market.read_side("staking", self.staking)
        return Account(**given)


@dataclass(frozen=True)
class StrategyOptions:
    """Which strategies, with which settings."""

    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="banded, feedback, threshold, hold, cash, a plug-in, or file.py:Name. Repeatable "
            "where a command compares them.",
            rich_help_panel="Strategy",
        ),
    ] = None
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A strategy's setting, such as window_days=14. NAME.KEY sets it for one alone.",
            rich_help_panel="Strategy",
        ),
    ] = None

    def several(self, *default: str) -> "list[Strategy]":
        """The strategies named, or else those in `default`."""
        from carrywise.settings import parse_pairs
        from carrywise.strategy.policies.registry import as_strategies

        names = dict.fromkeys(self.strategy or default)
        for name in names:
            if "," in name and ":" not in name:
                each = " ".join(f"--strategy {part.strip()}" for part in name.split(","))
                raise InputError(f"--strategy takes one name. Repeat it: {each}")
        settings = parse_pairs(self.settings or [], "--set")
        try:
            return as_strategies(names, settings)
        except InputError as error:
            for key in (flag.name for flag in fields(AccountOptions)):
                if f"no setting '{key}'" in str(error):
                    remedy = f"Use --{key.replace('_', '-')}."
                    raise InputError(
                        f"{key} is the account's, not a strategy's. {remedy}"
                    ) from None
            raise

    def one(self) -> "Strategy":
        """The strategy named, or else the default one."""
        from carrywise.strategy.policies.registry import DEFAULT

        strategies = self.several(DEFAULT)
        if len(strategies) > 1:
            raise InputError("This command runs one strategy. Give --strategy once.")
        return strategies[0]
