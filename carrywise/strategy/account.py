"""The terms of the account: capital, flows, fees, yields, delay, impact, crowding and margin."""

import math
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, field_validator, model_validator

from carrywise.data.book import Book, Member
from carrywise.data.market import Market
from carrywise.data.series import Flows, Series
from carrywise.errors import InputError, public
from carrywise.settings import Settings, parse_pairs
from carrywise.strategy.costs import CROWDING, Impact
from carrywise.strategy.margin import Tiers, read_tiers
from carrywise.tables import percent
from carrywise.units import DAY, Floats, Ints, parse_duration, show_duration, show_time

USUAL_FEES = (0.001, 0.0005)
ETH_STAKING = 0.03
_FRACTION = "Write it as a fraction: 0.001 is 0.1%."
_ESTIMATES = ("estimate", "low", "high", "none")
_MOST_BARS = 1_000_000
_ABOVE_PAR = 1.02  # a token that is minted for one coin never stays above this
# A supply that stays below the first, or passes the second, is not in the quote currency.
_LEAST_SUPPLY, _MOST_SUPPLY = 1e3, 1e13


@public
class Account(Settings):
    """An account that holds the spot coin and shorts as much of the perp.

    Settings that are left out may depend on the market, and `on` fills them in. Wherever a series
    is taken, it may be a file or a pandas object.

    Parameters
    ----------
    capital : float
        Starting equity, in the quote currency.
    leverage : float
        The perp's notional over its margin, at most.
    spot_fee, perp_fee : float, optional
        Fractions of the notional traded. By default the venue's, or 0.001 and 0.0005.
    staking : float or series, optional
        A fraction a year. By default 0.03 if the coin is known to be ETH, and otherwise 0.
    cash_rate : float or series
        A fraction a year, earned on capital that is not tied up.
    delay : int
        Bars from a decision to its fill.
    impact : str or dict
        "estimate", "low", "high", "none", or coefficients such as ``{"perp_lambda": 0.2}``.
    depth : series, optional
        Coins resting within 1% of the mid, to estimate impact.
    peg : series, optional
        The staked token's price, in coins.
    maintenance_margin : float
        The fraction of the short's value below which it is liquidated. By default the venue's
        own where that is known, and otherwise 0.01.
    liquidation_fee : float
        A fraction of the notional that is liquidated.
    flows : series, optional
        Mints and redemptions in the quote currency: a table with a `flow` or a `supply` column.
    close : {"last", "paced", "none"}, optional
        How a run ends. By default "last", or "none" with flows.
    crowding : float, optional
        Funding lost a year, as a fraction, by a short of all the open interest. By default 0.25
        where impact is estimated, and otherwise 0.
    open_interest : series, optional
        In coins, one side. By default the market's own, or 0.35 of a day's perp volume.
    margin : {"pooled", "venue", "spot"}
        What stands behind the short: all cash, each venue's own balance, or the coins too.
    haircut : float
        The fraction of the coins' value that does not count as margin, under spot margin.
    transfer_delay : str or int
        How long a top-up takes under venue margin: a duration such as "4h", or a number of bars.
    maintenance_tiers : sequence of (float, float) or str
        Pairs of a notional, in the quote currency, and the maintenance margin above it.
    max_share : float
        In a book of two markets or more, the largest share of the exposure limit in one market.
    hazard : float
        Defaults a year that strategies expect. A backtest books none that did not happen.
    loss : float
        The fraction of the notional that a default loses.
    """

    capital: float = Field(1_000_000.0, gt=0, le=1e15)
    leverage: float = Field(3.0, gt=0)
    spot_fee: float | None = Field(None, ge=0, lt=1, description=_FRACTION)
    perp_fee: float | None = Field(None, ge=0, lt=1, description=_FRACTION)
    staking: float | InstanceOf[Series] | None = None
    cash_rate: float | InstanceOf[Series] = 0.04
    delay: int = Field(
        1, ge=0, le=_MOST_BARS, description="It is a number of bars, not of seconds: 1 is usual."
    )
    impact: Literal["estimate", "low", "high", "none"] | InstanceOf[Impact] = "estimate"
    depth: InstanceOf[Series] | None = None
    peg: InstanceOf[Series] | None = None
    maintenance_margin: float = Field(0.01, ge=0, lt=1, description=_FRACTION)
    liquidation_fee: float = Field(0.0125, ge=0, lt=1, description=_FRACTION)
    flows: InstanceOf[Flows] | None = None
    close: Literal["last", "paced", "none"] | None = None
    crowding: float | None = Field(None, ge=0, le=100)
    open_interest: InstanceOf[Series] | None = None
    margin: Literal["pooled", "venue", "spot"] = "pooled"
    haircut: float = Field(0.05, ge=0, lt=1, description=_FRACTION)
    transfer_delay: int | str = "4h"
    maintenance_tiers: Tiers = ()
    max_share: float = Field(0.5, gt=0, le=1, description="It is a share of the exposure limit.")
    hazard: float = Field(0.0, ge=0, le=1000, description="It is a number of defaults a year.")
    loss: float = Field(1.0, ge=0, le=1, description="It is a share of the notional.")

    @field_validator(
        "staking", "cash_rate", "peg", "depth", "flows", "open_interest", mode="before"
    )
    @classmethod
    def _read_series(cls, value: Any, info: Any) -> Any:
        if value is None or isinstance(value, Series):
            return value
        name = info.field_name
        if name in ("staking", "cash_rate") and (rate := as_rate(value)) is not None:
            if not -1 < rate < 1:
                raise InputError(
                    f"--{name.replace('_', '-')} is {value}, which is not believable. {_FRACTION}"
                )
            return rate
        from carrywise.data.readers import side

        return getattr(side, f"read_{name}")(value)

    @field_validator("impact", mode="before")
    @classmethod
    def _read_impact(cls, value: Any) -> Any:
        if isinstance(value, str) and "=" in value:
            value = parse_pairs(value.split(","), "--impact")
        if isinstance(value, dict):
            return Impact(**value)
        if isinstance(value, Impact) or value in _ESTIMATES:
            return value
        raise InputError(
            f"--impact '{value}' is not understood. Give one of {', '.join(_ESTIMATES)}, or "
            "coefficients such as spot_lambda=0.5,perp_lambda=0.2,perp_mu=0.003."
        )

    @field_validator("transfer_delay", mode="before")
    @classmethod
    def _read_transfer_delay(cls, value: Any) -> int | str:
        text = str(value).strip()
        if text.isdecimal() or text.rstrip("wdhms") == "0":
            return int(text.rstrip("wdhms"))
        parse_duration(text, "--transfer-delay")
        return text

    @field_validator("maintenance_tiers", mode="before")
    @classmethod
    def _read_tiers(cls, value: Any) -> Tiers:
        return read_tiers(value)

    @model_validator(mode="after")
    def _leaves_room_for_maintenance(self) -> Self:
        if self.margin != "spot" and self.leverage * self.maintenance_margin >= 1:
            raise InputError(
                f"At a leverage of {self.leverage:g}, the margin would start below the maintenance "
                f"margin of {percent(self.maintenance_margin)}. Lower --leverage or "
                "--maintenance-margin."
            )
        return self

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed. Those left out stay left out."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | changes)

    def on(self, market: Market) -> Self:
        """The same account with the market's defaults filled in."""
        spot_fee, perp_fee = market.taker_fees or USUAL_FEES
        staking = ETH_STAKING if market.coin == "ETH" else 0.0
        defaults = {"spot_fee": spot_fee, "perp_fee": perp_fee, "staking": staking}
        missing = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        if own := self._venue_margin(market):
            return self.replace(**missing, **own)
        return self.model_copy(update=missing) if missing else self

    def for_member(self, book: Book, member: Member) -> Self:
        """The same account with a market's own keys, and its venue's and its coin's hazards."""
        try:
            account = self.replace(**member.settings) if member.settings else self
        except InputError as error:
            raise InputError(f"In market '{member.name}': {error}") from None
        groups = (book.venues.get(member.venue), book.coins.get(member.coin))
        risks: list[Any] = [account, *filter(None, groups)]
        if (hazard := sum(risk.hazard for risk in risks)) == account.hazard:
            return account
        loss = sum(risk.hazard * risk.loss for risk in risks) / hazard
        return account.model_copy(update={"hazard": hazard, "loss": loss})

    def _venue_margin(self, market: Market) -> dict[str, Any]:
        """Fixed capital pays the rate of the tier that it starts in. Flows use the whole table."""
        if market.maintenance_margin is None or self.sets("maintenance_margin"):
            return {}
        if self.maintenance_tiers:
            return {"maintenance_margin": market.maintenance_margin}
        tiers = ((0.0, market.maintenance_margin), *market.maintenance_tiers)
        if self.flows is not None:
            return {
                "maintenance_margin": tiers[0][1],
                "maintenance_tiers": market.maintenance_tiers,
            }
        reached = [rate for start, rate in tiers if start < self.capital * self.limit]
        return {"maintenance_margin": max(reached)}

    def sets(self, name: str) -> bool:
        """Whether a setting was given, and not left at its default."""
        return name in self.model_fields_set

    def starting(self, time: int) -> Self:
        """The same account for a run that starts at `time`: a supply then is its capital."""
        if self.flows is None or not self.flows.supply:
            return self
        supply, name = float(self.flows.level(np.array([time]))[0]), self.flows.name
        if not _LEAST_SUPPLY <= self.flows.value.max() <= _MOST_SUPPLY:
            raise InputError(
                f"The supply in {name} peaks at {self.flows.value.max():,.6g}, so it seems to be "
                "in other units. Give it in the quote currency, not in millions or in wei."
            )
        if not supply > 0:
            known = self.flows.time[(self.flows.value > 0) & (self.flows.time > time)]
            since = f" to {show_time(known[0])} or later" if len(known) else " to another date"
            raise InputError(f"{name} has no supply on {show_time(time)}. Set --start{since}.")
        return self.model_copy(update={"capital": supply})

    def for_bars(self, times: Ints) -> Self:
        """The same account, whose `hurdle` follows a series of cash rates through these times."""
        if not isinstance(self.cash_rate, Series):
            return self
        bound = self.model_copy()
        vars(bound)["_times"] = times
        return bound

    @property
    def initial_margin(self) -> float:
        """The cash that is tied up beside a unit of notional."""
        return self.haircut if self.margin == "spot" else 1 / self.leverage

    @property
    def limit(self) -> float:
        """The exposure limit, as a share of equity."""
        if self.margin == "spot":
            return 1 / (1 + self.haircut)
        return self.leverage / (self.leverage + 1)

    @property
    def hurdle(self) -> Any:
        """The interest forgone a year on a unit of notional and its margin.

        With a series of cash rates, a strategy gets one value for each bar of its market.
        """
        if not isinstance(self.cash_rate, Series):
            return self.cash_rate / self.limit
        if "_times" not in vars(self):
            raise InputError("The cash rate changes with time here. Use hurdle_at(times).")
        return self.hurdle_at(vars(self)["_times"])

    @property
    def crowding_rate(self) -> float:
        """The crowding that is charged."""
        estimated = isinstance(self.impact, str) and self.impact != "none"
        return CROWDING.estimate * estimated if self.crowding is None else self.crowding

    @property
    def expected_loss(self) -> float:
        """What defaults are expected to cost a year, as a fraction of the notional."""
        return self.hazard * self.loss

    @property
    def ending(self) -> str:
        """How a run ends: last, paced or none."""
        return self.close or ("last" if self.flows is None else "none")

    def hurdle_at(self, times: Ints) -> Floats:
        """The hurdle known at each time: NaN before a series of rates begins."""
        return self.cash_rate_at(times) / self.limit

    def cash_rate_at(self, times: Ints) -> Floats:
        """The cash rate known at each time: NaN before a series of rates begins."""
        return _rate_at(self.cash_rate, times)

    def staking_at(self, times: Ints) -> Floats:
        """The staking rate known at each time: NaN before a series of rates begins."""
        return _rate_at(self.staking or 0.0, times)

    def transfer_bars(self, interval: int) -> int:
        """The transfer delay in whole bars of this length."""
        if isinstance(self.transfer_delay, int):
            return min(self.transfer_delay, _MOST_BARS)
        return min(math.ceil(parse_duration(self.transfer_delay) / interval), _MOST_BARS)

    def assumptions(self, market: Market) -> list[str]:
        """What a result on this market rests on, impact and crowding apart."""
        staking, fees, default = self.market_assumptions(market)
        notes, capital, delay, margin = self.shared_assumptions()
        maintenance = self.maintenance_assumption(market)
        lines = [staking, *notes, *capital, f"{fees} {delay}", f"{margin} {maintenance}", default]
        return [line for line in lines if line]

    def market_assumptions(
        self, market: Market, setting: str = "--staking"
    ) -> tuple[str, str, str]:
        """Staking, fees and default risk in one market, in words."""
        account = self.on(market)
        if isinstance(account.staking, Series):
            staking = f"Staking follows {account.staking.name}."
        elif self.staking is None and market.coin != "ETH":
            staking = f"Staking is 0, as the coin is not known to be ETH. Set it with {setting}."
        else:
            staking = f"Staking is assumed to pay {percent(account.staking)} a year."
        if self.peg is not None:
            staking += f" The staked token's price follows {self.peg.name}."
        elif account.staking:
            staking += " The staked token keeps its peg."
        if account.staking or self.peg is not None:
            staking += " Its own spread and exit queue are not modelled beyond the spot fee."
        fees = (
            f"Fees are {percent(account.spot_fee, 3)} on spot and {percent(account.perp_fee, 3)} "
            "on the perp."
        )
        default = (
            f"Defaults are assumed to come at {self.hazard:g} a year and to lose "
            f"{percent(self.loss, 0)} of the notional. None is booked that did not happen."
        )
        return staking, fees, default if self.expected_loss else ""

    def maintenance_assumption(self, market: Market) -> str:
        """When a market's short is liquidated, in words."""
        source = "" if self.sets("maintenance_margin") else " (assumed)"
        if source and market.maintenance_margin is not None:
            source = " (the venue's own)"
        tiers = "".join(
            f", or {percent(rate, 1)} on the part above {start:,.0f}"
            for start, rate in self.on(market).maintenance_tiers[-3:]
        )
        return (
            "The short is liquidated on the mark below a margin of "
            f"{percent(self.on(market).maintenance_margin)}{source}{tiers}, for a fee of "
            f"{percent(self.liquidation_fee)}."
        )

    def shared_assumptions(self) -> tuple[list[str], list[str], str, str]:
        """How its files were read, its capital, its delay and its margin, in words."""
        cash = self.cash_rate
        rate = f"the rate in {cash.name}" if isinstance(cash, Series) else percent(cash)
        spot = self.margin == "spot"
        why = f"haircut {percent(self.haircut, 1)}" if spot else f"leverage {self.leverage:g}"
        capital = [
            f"Capital is {self.capital:,.0f}, at most {percent(self.limit, 0)} of equity is in the "
            f"trade ({why}), and the rest earns {rate} unless it is needed as margin."
        ]
        if self.flows is not None:
            capital.append(
                f"Mints and redemptions follow {self.flows.name}, at each bar's net asset value. "
                "What free cash cannot pay is sold at once, at the cost of those who stay."
            )
        if self.ending == "paced":
            capital.append("The run ends with a steady sale of the position.")
        elif self.ending == "none":
            capital.append("The position is left open at the end, so closing it is not paid for.")
        bars = f"{self.delay} bar{'s' * (self.delay != 1)}"
        wait = self.transfer_delay
        margin = {
            "pooled": "Cash moves between the legs freely and at once, so all of it is margin.",
            "venue": "Each venue holds only its own margin, which goes with each order. Top-ups "
            f"arrive after {wait}{' bars' * isinstance(wait, int)}.",
            "spot": f"The coins are the margin, less a haircut of {percent(self.haircut, 1)}, "
            "together with all cash.",
        }[self.margin]
        notes = [note for series in self._series() for note in series.notes]
        return notes, capital, f"Orders fill {bars} after they are decided, at the close.", margin

    def warnings(self, start: int, end: int) -> list[str]:
        """What is doubtful in these terms, for trading between two times."""
        return self.market_warnings(start, end) + self.flow_warnings(start, end)

    def flow_warnings(self, start: int, end: int) -> list[str]:
        """What is doubtful in the flows, which are the whole account's."""
        if self.flows is None:
            return []
        if self.flows.supply:
            return _carried_over([self.flows], start, end)
        if start < self.flows.time[0] and self.flows.time[-1] - self.flows.span <= end:
            return []
        return [
            f"{self.flows.name} has flows outside the traded bars, {show_time(start)} to "
            f"{show_time(end)}. Those are left out."
        ]

    def market_warnings(self, start: int, end: int) -> list[str]:
        """What is doubtful in the terms that each market of a book has for itself."""
        found = _carried_over([s for s in self._series() if s is not self.flows], start, end)
        growth = 0.0 if self.flows is None else np.ptp(self.flows.level(np.array([start, end])))
        posted = 1.0 if self.margin == "spot" else self.initial_margin
        for begins, rate in self.maintenance_tiers:
            if rate >= posted and begins < (self.capital + growth) * self.limit:
                found.append(
                    f"Above {begins:,.0f} the maintenance margin of {percent(rate, 0)} passes the "
                    f"{percent(posted, 0)} that is posted, so a position of that size "
                    "may be liquidated again and again. Lower --leverage or --capital."
                )
                break
        if self.peg is not None and (usual := np.median(self.peg.value)) > _ABOVE_PAR:
            found.append(
                f"The peg is typically {usual:.3g}, as for a token whose rewards are in its price. "
                f"One coin is sold short for each token, so {1 - 1 / usual:.0%} of the holding is "
                "not hedged, and any staking yield counts twice. Give the token's exchange rate "
                "as --peg-reference, and its yield as --staking."
            )
        if max(self.spot_fee or 0, self.perp_fee or 0) > 0.01:
            found.append(f"A fee above 1% is unusual. {_FRACTION}")
        for name, mode in (("haircut", "spot"), ("transfer_delay", "venue")):
            if self.margin != mode and getattr(self, name) != type(self).model_fields[name].default:
                flag = name.replace("_", "-")
                found.append(f"--{flag} is not used, as it serves only --margin {mode}.")
        return found

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values, with each series by its name."""
        series = {key: value.name for key, value in self if isinstance(value, Series)}
        impact = self.impact if isinstance(self.impact, str) else self.impact.model_dump()
        return {**dict(self), **series, "impact": impact}

    def _series(self) -> list[Series]:
        return [value for _, value in self if isinstance(value, Series)]


def as_account(account: Account | None) -> Account:
    """What a user passed as `account`, or the default one."""
    if account is None:
        return Account()
    if not isinstance(account, Account):
        raise InputError(
            f"`account` is a {type(account).__name__}. Give one such as Account(capital=5e6)."
        )
    return account


def _carried_over(series: list[Series], start: int, end: int) -> list[str]:
    return [
        f"{each.name} goes {show_duration(silence // DAY * DAY)} without a new value while "
        "trading, and its last value is carried over. Give a fuller series, or set --end."
        for each in series
        if (silence := each.longest_silence(start, end)) > 7 * DAY
    ]


def _rate_at(rate: float | Series, times: Ints) -> Floats:
    return rate.at(times) if isinstance(rate, Series) else np.full(len(times), rate)


def as_rate(value: Any) -> float | None:
    """The rate that a number or a text such as 0.03 or 3% stands for. None for anything else."""
    if isinstance(value, Path) or not isinstance(value, str | int | float | np.number):
        return None
    text = str(value).strip()
    try:
        return float(text[:-1] + "e-2" if text.endswith("%") else text)
    except ValueError:
        return None
