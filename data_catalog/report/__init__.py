"""The report of a mosaic: `report.json` for programs, and `report.html` for people."""
