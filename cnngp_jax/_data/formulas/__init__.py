"""Formulas, which are parsed and never run as code."""
