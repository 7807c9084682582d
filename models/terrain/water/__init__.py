"""Water: finding it where a survey has few returns or none, and levelling it with its shore."""
