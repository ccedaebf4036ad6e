"""The club: the optimal control of the rate at which people are admitted from the line outside.

`club` states the problem and `dynamics` discretises it. `forward_backward` and
`augmented_lagrangian` solve it, `riccati` measures how far a rate is from optimal, `variance` gives
the limit inside, `sensitivity` differentiates a solution, and `solve` is the public entry.
"""
