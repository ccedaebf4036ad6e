"""Write simulated_visits.csv: a month of simulated visits, in the layout of an ordinary export."""

from pathlib import Path

import jax
import pandas as pd

import hawkes_jax as hj

# Time is in hours. Most visits take half an hour, and one in ten takes two hours.
queue = hj.Queue(
    hj.Hawkes(baseline=1.0, jump=2.5, decay=3.0),
    hj.HyperExponential(probabilities=[0.9, 0.1], rates=[2.0, 0.5]),
)
events = hj.sample_events(queue, jax.random.key(0), horizon=30 * 24.0)

started = pd.Timestamp("2025-06-01") + pd.to_timedelta(events.times, unit="h")
ended = started + pd.to_timedelta(events.durations, unit="h")
table = pd.DataFrame({"started_at": started.round("s"), "ended_at": ended.round("s")})
table.to_csv(Path(__file__).with_name("simulated_visits.csv"), index=False)
print(f"Wrote {len(table):,} simulated visits.")
