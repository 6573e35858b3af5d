"""The one engine. It knows no variant and no problem by name."""
