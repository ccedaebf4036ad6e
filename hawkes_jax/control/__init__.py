"""The club: at what rate to admit people from the line outside."""
