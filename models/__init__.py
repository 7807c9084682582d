"""The mathematics, on arrays and small value types.

Positions are complex numbers. On the ground they are easting + i·northing in metres; in a picture
they are column + i·row, with 0 at the top-left *corner* of the first pixel.
"""
