"""Write simulated_calls.csv: eight weeks of simulated calls to a desk with opening hours."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import hawkes_jax as hj

# Time is in hours from a Monday's midnight. It is open from 8 to 18, and on Saturdays from 9 to 13.
levels = np.zeros((7, 24))
levels[:5, 8:18] = np.outer([1.4, 1.1, 1, 1, 0.8], [0.6, 1.2, 1.5, 1.3, 0.8, 0.9, 1.1, 1, 0.8, 0.5])
levels[5, 9:13] = [0.5, 0.8, 0.7, 0.5]
week = hj.Seasonality(levels.ravel() / levels.mean(), period=168)
# Calls come in bursts of minutes and in busy spells of days, and take 12 minutes on average.
queue = hj.Queue(
    hj.SumExpHawkes(1.5, [1.0, 0.005], [2.0, 0.02], seasonality=week),
    hj.LogNormal(mean=0.2, variance=0.03),
)
events = hj.sample_events(queue, jax.random.key(0), horizon=8 * 168.0)

started = pd.Timestamp("2025-09-01") + pd.to_timedelta(events.times, unit="h")
seconds = np.ceil(3600 * events.durations).astype(int)
table = pd.DataFrame({"started_at": started.floor("s"), "duration_s": seconds})
table.to_csv(Path(__file__).with_name("simulated_calls.csv"), index=False)
print(f"Wrote {len(table):,} simulated calls.")
