"""Several epochs of one star: companion or background star, and planets too faint for one night.

Throughout this package an offset is (east, north) in mas, and a date is an MJD.
"""
