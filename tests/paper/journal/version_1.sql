-- A journal of format version 1, three bars into a replay. Every release must open it: never edit.
PRAGMA application_id = 1129794124;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
BEGIN TRANSACTION;
CREATE TABLE bars (
    time INTEGER PRIMARY KEY, spot REAL NOT NULL, perp REAL NOT NULL, mark REAL NOT NULL,
    mark_high REAL NOT NULL, stale INTEGER NOT NULL,
    spot_volume REAL, perp_volume REAL, spot_taker_buy REAL, perp_taker_buy REAL
);
INSERT INTO "bars" VALUES(1704067200000,100.0,100.0,100.0,100.0,0,NULL,NULL,NULL,NULL);
INSERT INTO "bars" VALUES(1704070800000,101.0,101.0,101.0,101.0,0,NULL,NULL,NULL,NULL);
INSERT INTO "bars" VALUES(1704074400000,99.0,99.0,99.0,99.0,0,NULL,NULL,NULL,NULL);
CREATE TABLE decisions (
    time INTEGER PRIMARY KEY, low REAL NOT NULL, high REAL NOT NULL, pace REAL NOT NULL,
    shift REAL NOT NULL, signals TEXT NOT NULL, reason TEXT NOT NULL
);
INSERT INTO "decisions" VALUES(1704067200000,0.8,1.0,9e999,0.0,'{}','band 80% to 100%; first bar, no trade');
INSERT INTO "decisions" VALUES(1704070800000,0.8,1.0,9e999,0.0,'{}','band 80% to 100%; bought 5,940.62, fees 900.00, slippage 0.00 (expected 0.00)');
INSERT INTO "decisions" VALUES(1704074400000,0.8,1.0,9e999,0.0,'{}','band 80% to 100%; bought 114.94, fees 17.07, slippage 0.00 (expected 0.00)');
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time INTEGER NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL
);
CREATE TABLE fills (
    time INTEGER PRIMARY KEY, filled_at INTEGER NOT NULL, wanted REAL, coins REAL, perp_coins REAL,
    spot_price REAL, perp_price REAL, spot_mid REAL, perp_mid REAL, spot_cost REAL, perp_cost REAL,
    spot_expected REAL, perp_expected REAL, spread REAL, drift REAL, fees REAL
);
INSERT INTO "fills" VALUES(1704070800000,1704070800000,5.94062118540621304438e+03,5.94062118540621304438e+03,5.94062118540621304438e+03,101.0,101.0,101.0,101.0,0.0,0.0,0.0,0.0,0.0,0.0,9.00004109589041263479e+02);
INSERT INTO "fills" VALUES(1704074400000,1704074400000,1.14940270621818854126e+02,1.14940270621818854126e+02,1.14940270621818854126e+02,99.0,99.0,99.0,99.0,0.0,0.0,0.0,0.0,0.0,0.0,1.70686301873400978479e+01);
CREATE TABLE fits (time INTEGER PRIMARY KEY, parameters TEXT NOT NULL);
CREATE TABLE ledger (
    time INTEGER PRIMARY KEY, spot REAL, perp REAL, position REAL, equity REAL,
    pnl_funding REAL, pnl_staking REAL, pnl_basis REAL, pnl_interest REAL, pnl_fees REAL,
    pnl_slippage REAL, pnl_impact REAL, pnl_peg REAL, pnl_liquidation REAL,
    fee_spot REAL, fee_perp REAL, slippage_spot REAL, slippage_perp REAL,
    impact_spot REAL, impact_perp REAL, band_low REAL, band_high REAL, exposure REAL, traded REAL,
    short REAL, token REAL, funding_rate REAL, displacement REAL, margin REAL, mark_high REAL,
    liquidation_price REAL, liquidated INTEGER, stale INTEGER
);
INSERT INTO "ledger" VALUES(1704067200000,100.0,100.0,0.0,1000000.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.0,0.8,1.0,0.0,0.0,0.0,100.0,0.0,0.0,1000000.0,100.0,0.0,0,0);
INSERT INTO "ledger" VALUES(1704070800000,101.0,101.0,5.94062118540621304438e+03,9.99104562100456678342e+05,0.0,0.0,0.0,4.56621004566210064723e+00,-9.00004109589041263479e+02,0.0,0.0,0.0,0.0,-6.00002739726027471082e+02,-3.00001369863013735541e+02,0.0,0.0,0.0,0.0,0.8,1.0,8.00720648583725380653e-01,6.00002739726027473814e+05,5.94062118540621304438e+03,101.0,0.0,0.0,3.99101822374429204502e+05,101.0,1.66516666666666623085e+02,0,0);
INSERT INTO "ledger" VALUES(1704074400000,99.0,99.0,6.05556145602803189836e+03,9.99150571614437852958e+05,5.88121497355215154794e+01,3.35685786161652499615e+00,0.0,9.09136571380913527384e-01,-1.70686301873400978479e+01,0.0,0.0,0.0,0.0,-1.13790867915600664157e+01,-5.68954339578003320809e+00,0.0,0.0,0.0,0.0,0.8,1.0,8.00013666512873866665e-01,1.13790867915600665577e+04,6.05556145602803189836e+03,99.0,0.0001,0.0,3.99649987467662664132e+05,99.0,1.63363545871159885789e+02,0,0);
CREATE TABLE series (kind TEXT, time INTEGER, value REAL NOT NULL, PRIMARY KEY (kind, time));
INSERT INTO "series" VALUES('staking',1704067200000,0.05);
CREATE TABLE settings (
    id INTEGER PRIMARY KEY, since INTEGER NOT NULL, settings TEXT NOT NULL, about TEXT NOT NULL
);
INSERT INTO "settings" VALUES(1,1704067200000,'{"market": "a replay", "interval": "1h", "start": "2024-01-01T00:00:00Z", "end": null, "position": 0.0, "strategy": "hold", "strategy_code": null, "capital": 1000000.0, "leverage": 3.0, "spot_fee": 0.001, "perp_fee": 0.0005, "staking": "a series", "cash_rate": 0.04, "delay": 1, "impact": "none", "depth": null, "peg": null, "maintenance_margin": 0.01, "liquidation_fee": 0.0125}','{"assumptions": ["Staking follows apr. The staked token keeps its peg. Its own spread and exit queue are not modelled beyond the spot fee.", "Capital is 1,000,000, at most 75% of equity is in the trade (leverage 3), and the rest earns 4.00% unless it is needed as margin.", "Fees are 0.100% on spot and 0.050% on the perp. Orders fill 1 bar after they are decided, at the close.", "Cash moves between the legs freely and at once. The short is liquidated on the mark below a margin of 1.00%, for a fee of 1.25%."], "warnings": ["Only 5h is traded, so figures a year say little."], "carrywise": "0.1.0", "market": {"name": "small", "interval": 3600000, "coin": null, "venue": null, "taker_fees": null, "synthetic": false}, "series": {"staking": "apr"}, "strategy_source": null}');
CREATE TABLE settlements (
    time INTEGER PRIMARY KEY, rate REAL NOT NULL, booked INTEGER, payment REAL
);
INSERT INTO "settlements" VALUES(1704074400000,0.0001,1704074400000,5.88121497355215154794e+01);
CREATE TABLE state (
    id INTEGER PRIMARY KEY CHECK (id = 1), time INTEGER NOT NULL,
    equity REAL NOT NULL, position REAL NOT NULL, short REAL NOT NULL, pressure REAL NOT NULL,
    wait REAL NOT NULL, impact_paid REAL NOT NULL, token REAL NOT NULL, peak REAL NOT NULL,
    owed REAL NOT NULL, doubted INTEGER NOT NULL, trouble TEXT, halted TEXT,
    finished INTEGER NOT NULL
);
INSERT INTO "state" VALUES(1,1704074400000,9.99150571614437852958e+05,6.05556145602803189836e+03,6.05556145602803189836e+03,0.0,0.0,0.0,99.0,1000000.0,0.0,0,NULL,NULL,0);
COMMIT;
