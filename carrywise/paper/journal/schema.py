"""The journal's format. Version 1 is a promise: change it only together with a migration."""

APPLICATION_ID = 0x43574A4C  # "CWJL"
VERSION = 1

TABLES = """
CREATE TABLE settings (
    id INTEGER PRIMARY KEY, since INTEGER NOT NULL, settings TEXT NOT NULL, about TEXT NOT NULL
);
CREATE TABLE series (kind TEXT, time INTEGER, value REAL NOT NULL, PRIMARY KEY (kind, time));
CREATE TABLE bars (
    time INTEGER PRIMARY KEY, spot REAL NOT NULL, perp REAL NOT NULL, mark REAL NOT NULL,
    mark_high REAL NOT NULL, stale INTEGER NOT NULL,
    spot_volume REAL, perp_volume REAL, spot_taker_buy REAL, perp_taker_buy REAL
);
CREATE TABLE settlements (
    time INTEGER PRIMARY KEY, rate REAL NOT NULL, booked INTEGER, payment REAL
);
CREATE TABLE fits (time INTEGER PRIMARY KEY, parameters TEXT NOT NULL);
CREATE TABLE decisions (
    time INTEGER PRIMARY KEY, low REAL NOT NULL, high REAL NOT NULL, pace REAL NOT NULL,
    shift REAL NOT NULL, signals TEXT NOT NULL, reason TEXT NOT NULL
);
CREATE TABLE fills (
    time INTEGER PRIMARY KEY, filled_at INTEGER NOT NULL, wanted REAL, coins REAL, perp_coins REAL,
    spot_price REAL, perp_price REAL, spot_mid REAL, perp_mid REAL, spot_cost REAL, perp_cost REAL,
    spot_expected REAL, perp_expected REAL, spread REAL, drift REAL, fees REAL
);
CREATE TABLE ledger (
    time INTEGER PRIMARY KEY, spot REAL, perp REAL, position REAL, equity REAL,
    pnl_funding REAL, pnl_staking REAL, pnl_basis REAL, pnl_interest REAL, pnl_fees REAL,
    pnl_slippage REAL, pnl_impact REAL, pnl_peg REAL, pnl_liquidation REAL,
    fee_spot REAL, fee_perp REAL, slippage_spot REAL, slippage_perp REAL,
    impact_spot REAL, impact_perp REAL, band_low REAL, band_high REAL, exposure REAL, traded REAL,
    short REAL, token REAL, funding_rate REAL, displacement REAL, margin REAL, mark_high REAL,
    liquidation_price REAL, liquidated INTEGER, stale INTEGER
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time INTEGER NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL
);
CREATE TABLE state (
    id INTEGER PRIMARY KEY CHECK (id = 1), time INTEGER NOT NULL,
    equity REAL NOT NULL, position REAL NOT NULL, short REAL NOT NULL, pressure REAL NOT NULL,
    wait REAL NOT NULL, impact_paid REAL NOT NULL, token REAL NOT NULL, peak REAL NOT NULL,
    owed REAL NOT NULL, doubted INTEGER NOT NULL, trouble TEXT, halted TEXT,
    finished INTEGER NOT NULL
);
"""
