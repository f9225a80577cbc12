"""Regenerate the figures and the table of the paper, and test its claims against them."""
