"""The exact steady state of a queue with finitely many servers."""
