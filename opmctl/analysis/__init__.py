"""Work on recordings that exist: describing, exporting, replaying, cleaning and reporting."""
