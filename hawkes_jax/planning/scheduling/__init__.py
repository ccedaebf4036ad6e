"""From a log to the capacity and the servers for each step of the time ahead."""
