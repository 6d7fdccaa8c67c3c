"""The evidence search on rhythms: changes of band power, and steady-state responses."""
