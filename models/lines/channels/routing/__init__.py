"""Flow routing, for hills. Their valleys are everywhere, so a stream shows only by its catchment.

Water is routed over the whole raster at once, on cells of one or more pixels. A cell is named by
its flat index in the raster of cells padded by one. It drains to its receiver.
"""
