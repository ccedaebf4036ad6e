"""Checks, units, settings and reports that know no model and no method."""
