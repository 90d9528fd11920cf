"""From calibration to a report: python examples/calibrate_to_report.py [MARKET] [FOLDER]"""

import sys
from pathlib import Path

import carrywise

market = carrywise.load_market(sys.argv[1] if len(sys.argv) > 1 else "synthetic")
folder = Path(sys.argv[2] if len(sys.argv) > 2 else "run")
account = carrywise.Account(capital=5_000_000, leverage=2)

# Fit on the first half only, so that a policy built from the fit has not seen what it trades.
middle = int(market.time[len(market) // 2])
calibration = carrywise.calibrate(market.between(end=middle))
print(calibration)

model = calibration.model(account)
policy = carrywise.solve(model).stationary
print(f"At the mean basis, aim for {policy.aim(model.m):.0%} of the limit, before it is capped.")

result = carrywise.backtest(
    market, [carrywise.Feedback(model=model), "banded", "hold"], account, start=middle
)
print(result)
result.write(folder)
print(carrywise.write_report(result, folder))
