"""Ground filters, which separate the terrain's points from those on trees and buildings.

`window` prepares a block's points, and removes the `low_noise`. Each filter takes that window and
returns a `GroundBand`. The filters are `segments` (the default), `flakes` and `spline`.
`classifier` lowers the band to the foot of the `undergrowth`, and gives each point its role and
its `doubt`.
"""
