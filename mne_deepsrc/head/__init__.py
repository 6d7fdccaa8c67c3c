"""Sensors and whatever anatomy there is, to a head: template, electrodes and conductor."""
