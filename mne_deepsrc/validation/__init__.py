"""How far to believe a fit, measured by fitting data that are made from its recording."""
