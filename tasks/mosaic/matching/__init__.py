"""The steps that find tie points: to the control, and between scenes."""
